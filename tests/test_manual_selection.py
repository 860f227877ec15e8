"""The formulas of docs/methods/model-selection.md give the model that `fect` chooses.

Nothing private is imported. `fect` serves only to fit one given rank and penalty, and the last
test holds such a fit to the formulas of docs/methods/factor-models.md.
"""

import numpy as np
import pandas as pd
import pytest

from panelcf import fect

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.PanelWarning")

N, T, FOLDS, MIN_T0 = 30, 16, 5, 5


def simulate(seed, strength):
    """Return (N, T) outcomes with two factors, and a treatment that 12 units adopt in turn."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(N, 1)) + rng.normal(size=T) + rng.normal(size=(N, T))
    y += strength * rng.normal(size=(N, 2)) @ rng.normal(size=(2, T))
    onset = np.append(rng.integers(11, 15, size=12), np.full(N - 12, T))
    treated = np.arange(T) >= onset[:, None]
    return y + treated, treated


def fit(y, treated, **options):
    unit, time = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel(), "d": 1 * treated.ravel()})
    return fect("y ~ d", data, ["unit", "time"], "ife", se=False, n_jobs=1, **options)


def dummies():
    return np.hstack([np.repeat(np.eye(N), T, axis=0), np.tile(np.eye(T), (N, 1))])


def two_way_residuals(y, untreated):
    design, rows = dummies(), untreated.ravel()
    return y - (design @ np.linalg.lstsq(design[rows], y.ravel()[rows], None)[0]).reshape(N, T)


def candidates(residuals, treated, most):
    """Return the (rank, ridge) pairs of "Candidates", with a ridge of 0 for least squares."""
    sigma = np.sqrt(np.sum(residuals[~treated] ** 2) / ((~treated).sum() - (N + T - 1)))
    noise = sigma * (np.sqrt(N) + np.sqrt(T))
    history = (~treated[treated.any(axis=1)]).sum(axis=1).max()
    ranks = range(1, min(most, N - 2, T - 2, history - 1) + 1)
    return [(0, 0.0)] + [(r, share * noise) for share in (0, 0.3, 0.1) for r in ranks]


def placebos(residuals, treated, seed):
    """Return the hidden cells, the weights and the folds of "Placebos and folds"."""
    sign = np.sign(np.sum(residuals[~treated] ** 3))
    order = np.argsort(sign * residuals[:, 0])
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(7,)))
    ever, share = treated.any(axis=1), treated.sum(axis=1) / treated.sum()
    hidden, weight = np.zeros((N, T), dtype=bool), np.zeros(N)

    for i in np.flatnonzero(ever):
        before, after = (~treated[i]).sum(), treated[i].sum()
        length = min(after, before // 3, before - MIN_T0)
        hidden[i, before - length : before] = True
        weight[i] = share[i] / share[ever].mean() * length / after

    controls, paths = order[~ever[order]], rng.permutation(order[ever[order]])
    gaps = residuals[controls, None] - residuals[paths]
    distance = np.var(gaps, axis=2, ddof=1, where=~treated[paths])
    kernel = np.exp(-distance / np.median(distance))
    affinity = share[paths] * kernel / kernel.sum(axis=0)
    for i, row, uniform in zip(controls, affinity, rng.random(len(controls)), strict=True):
        hidden[i] = treated[paths[np.searchsorted(row.cumsum() / row.sum(), uniform)]]
        weight[i] = row.sum() / affinity.sum(axis=1).mean()

    shuffled, fold = order[np.argsort(rng.random(N))], np.empty(N, dtype=int)
    fold[np.append(shuffled[~ever[shuffled]], shuffled[ever[shuffled]])] = np.arange(N) % FOLDS
    return hidden, weight, fold


def mean_and_se(values, weight):
    p = weight / weight.sum()
    mean = p @ values
    return mean, np.sqrt(p**2 @ (values - mean) ** 2 / (1 - p @ p))


def compare(loss, error, weight, pool, att_units):
    """Return the scores, the best, each gap to it and its error, and who ties for the ATT."""
    score, bias = mean_and_se(loss, weight)[0], mean_and_se(error, weight)[0]
    best = np.flatnonzero(pool & (score <= 1.001 * score[pool].min()))[0]
    gap, se = mean_and_se(loss - loss[:, [best]], weight)
    att_loss = bias**2 + 2 * bias * (error - bias) + (error - bias) ** 2 / att_units
    att_gap, att_se = mean_and_se(att_loss - att_loss[:, [best]], weight)
    return score, best, gap, se, att_gap <= att_se


def choose_by_the_manual(y, treated, seed, most):
    """Return the rows of `cv_table` that have a score, and the part of the rule that decided."""
    residuals = two_way_residuals(y, ~treated)
    models = candidates(residuals, treated, most)
    hidden, weight, fold = placebos(residuals, treated, seed)
    att_units = treated.sum() ** 2 / np.sum(treated.sum(axis=1) ** 2)

    whole = {}
    for c, (r, ridge) in enumerate(models):
        res = fit(y, treated, r=r, ridge=ridge or "auto", tol=1e-4)
        if res.converged and (ridge or not res.ridge):
            whole[c] = res
    rank, ridge = np.array([models[c] for c in whole]).T
    eligible = np.array([one.extrapolation <= 16 for one in whole.values()])

    loss, error = np.zeros((2, N, len(whole)))

    def run(numbers, which):
        for k in numbers:
            units, left_out = fold == k, treated | (hidden & (fold == k)[:, None])
            for c in np.flatnonzero(which):
                refit = fit(y, left_out, r=int(rank[c]), ridge=ridge[c] or "auto", tol=1e-4)
                effect = refit.cells["effect"].to_numpy().reshape(N, T)[units]
                loss[units, c] = np.mean(effect**2, axis=1, where=hidden[units])
                error[units, c] = np.mean(effect, axis=1, where=hidden[units])

    run([0, 1], np.ones(len(whole)))
    first = fold < 2
    early, leader, gap, early_se, att_tie = compare(
        loss[first], error[first], weight[first], eligible, att_units
    )
    protected = (ridge == 0) & ((rank <= rank[leader]) | att_tie)
    stopped = (gap > 2 * early_se + 0.001 * early[leader]) & ~protected
    run([2, 3, 4], ~stopped)

    pool = eligible & ~stopped
    score, best, gap, se, att_tie = compare(loss, error, weight, pool, att_units)
    tied = pool & (ridge == 0) & ((gap <= se) | (att_tie & (rank == rank[best])))
    chosen = np.flatnonzero(tied)[0] if tied.any() else best
    table = {
        "r": rank,
        "ridge": ridge,
        "score": np.where(stopped, early * score[leader] / early[leader], score),
        "se": np.where(stopped, early_se * score[leader] / early[leader], se),
        "folds": np.where(stopped, 2, FOLDS),
        "eligible": eligible,
        "chosen": np.arange(len(whole)) == chosen,
    }
    route = "best" if chosen == best else "tie" if gap[chosen] <= se[chosen] else "tie for the ATT"
    return pd.DataFrame(table, index=list(whole)), route


@pytest.mark.parametrize(
    ("seed", "strength", "r", "route"),
    [(0, 0.7, None, "tie for the ATT"), (3, 0.7, (0, 2), "best"), (2, 0.4, (0, 2), "tie")],
)
def test_the_manual_gives_the_default_choice(seed, strength, r, route):
    y, treated = simulate(seed, strength)
    expected, taken = choose_by_the_manual(y, treated, seed, most=r[1] if r else 5)
    res = fit(y, treated, seed=seed, r=r)
    assert taken == route
    (chosen,) = expected[expected["chosen"]].itertuples()
    assert (res.r, res.ridge) == (chosen.r, pytest.approx(chosen.ridge))
    scored = res.cv_table.loc[np.isfinite(res.cv_table["score"]), expected.columns]
    pd.testing.assert_frame_equal(scored, expected, check_dtype=False, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("ridge", [0, 2.0])
def test_a_candidate_has_the_objective_and_the_extrapolation_of_the_manual(ridge):
    y, treated = simulate(0, 1.0)
    rows, r, penalty = ~treated, 2, ridge * np.diag([0, 1, 1])

    def regress(z, on, rows):
        x = np.column_stack([np.ones(len(on)), on])
        pairs = zip(z, rows, strict=True)
        coefs = np.array([np.linalg.solve(x[o].T @ x[o] + penalty, v[o] @ x[o]) for v, o in pairs])
        return coefs[:, 0], coefs[:, 1:]

    xi, factors = np.zeros(T), np.linalg.svd(two_way_residuals(y, rows) * rows)[2][:r].T
    for _ in range(150):  # alternating least squares
        alpha, loadings = regress(y - xi, factors, rows)
        xi, factors = regress(y.T - alpha, loadings, rows.T)
    res = fit(y, treated, r=r, ridge=ridge)
    imputed = alpha[:, None] + xi + loadings @ factors.T
    assert res.att == pytest.approx((y - imputed)[treated].mean(), abs=1e-5)

    def variance(jacobian, diagonal):
        a, fitted = treated.ravel() / treated.sum(), jacobian[rows.ravel()]
        inverse = np.linalg.pinv(fitted.T @ fitted + np.diag(diagonal), 1e-10, hermitian=True)
        return a @ jacobian @ inverse @ jacobian.T @ a + a @ a

    jacobian = np.hstack([dummies(), np.kron(np.eye(N), factors), np.kron(loadings, np.eye(T))])
    diagonal = np.repeat([0, ridge], [N + T, r * (N + T)])
    ratio = variance(jacobian, diagonal) / variance(dummies(), np.zeros(N + T))
    assert res.extrapolation == pytest.approx(ratio, rel=1e-4)
