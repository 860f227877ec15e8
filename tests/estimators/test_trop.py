"""TROP, against a slow solver written from its definition."""

import re

import numpy as np
import pytest
from support import dummies, fit, make_panel, quietly, resample, two_way_design

from panelcf import CV, PanelError, fect
from panelcf.estimators.base import StoppingRule
from panelcf.estimators.trop import Trop
from panelcf.estimators.trop_weights import Spells


def solve(data, model, formula="y ~ d + x1 + x2", counts=None, **options):
    """Return the effects of a model with given settings, by input row."""
    base = fit(data, formula, **options)._fit
    solution = model.fit(base.problem, StoppingRule(), counts, None)
    assert solution.converged
    return solution.effect(base.problem)[data["unit"], data["time"] - 2000]


def spells_of(data):
    """Yield the rows of each spell, and the periods of the untreated rows beside it."""
    for _, own in data.groupby("unit"):
        for _, run in own[own["d"] == 1].groupby((own["d"] == 0).cumsum()):
            yield run, own["time"].reindex([run.index[0] - 1, run.index[-1] + 1]).dropna()


def by_definition(data, design, weight, residual, start, decay, likeness, ratio):
    """Return every row's effect under the weights of the spells that begin at ``start``."""
    unit, time = data["unit"].to_numpy(), data["time"].to_numpy() - 2000
    spells = [(run, edges) for run, edges in spells_of(data) if run["time"].min() == start]
    periods = np.arange(2000, 2001 + time.max())[:, None]
    by_time = np.mean([np.exp(-decay * abs(periods - e.to_numpy()).min(1)) for _, e in spells], 0)
    known = data.assign(e=residual, we=weight * residual, w=weight)[weight > 0]
    sums = known[known["unit"].isin([run["unit"].min() for run, _ in spells])].groupby("time").sum()
    distance = (known["e"] - known["time"].map(sums["we"] / sums["w"])).groupby(known["unit"]).std()
    by_unit = np.exp(-likeness * distance / distance.median()).to_numpy()
    root = np.sqrt(np.outer(by_unit + 1e-2, by_time + 1e-4))
    scaled = design * (root[unit, time] * np.sqrt(weight))[:, None]
    hat = design @ np.linalg.pinv(scaled) * root[unit, time] * np.sqrt(weight)
    low_rank, cut = np.zeros(root.shape), None
    for _ in range(20_000):
        rest = data["y"].to_numpy() - (low_rank / root)[unit, time]
        effect, filled = rest - hat @ rest, low_rank.copy()
        filled[unit, time] += weight / weight.max() * root[unit, time] * effect
        left, values, right = np.linalg.svd(filled, full_matrices=False)
        cut = cut or ratio * values[0]
        previous, low_rank = low_rank, left * np.maximum(values - cut, 0) @ right
        if np.abs((low_rank - previous) / root).max() < 1e-8:
            return effect
    raise AssertionError("the reference algorithm did not converge")


@pytest.mark.parametrize(("rich", "ratio"), [(False, 0.05), (True, 0.2)])
def test_it_follows_the_definition(rich, ratio):
    data = make_panel(16, 10, reversals=rich, missing=0.05 * rich)
    formula, options = "y ~ d + x1 + x2" + " | region^time" * rich, {"weights": "w"} if rich else {}
    design = np.hstack([two_way_design(data), *[dummies(data["region"], data["time"])] * rich])
    weight = ((1 - data["d"]) * (data["w"] if rich else 1.0)).to_numpy()
    settings = {"method": "trop", "decay": 0.4, "likeness": 2, "lam_ratio": ratio}
    found = fit(data, formula, **settings, **options).resid.to_numpy()
    residual = fit(data, formula, **options).resid
    runs = [run for run, _ in spells_of(data)]
    for start in {run["time"].min() for run in runs}:
        rows = np.concatenate([run.index for run in runs if run["time"].min() == start])
        expected = by_definition(data, design, weight, residual, start, 0.4, 2.0, ratio)
        np.testing.assert_allclose(found[rows], expected[rows], atol=1e-4)


def test_without_weights_it_is_matrix_completion():
    data = make_panel(missing=0.05)
    top = fit(data, method="mc").cv_table["lam"].max()
    expected = fit(data, method="mc", lam=0.05 * top).resid
    np.testing.assert_allclose(solve(data, Trop(0, 0)), expected, atol=1e-4)


def test_a_draw_is_a_literal_resample():
    data = make_panel(reversals=True, missing=0.05)
    res = quietly(fit, data, method="trop", nboots=3)
    for draw in range(3):
        literal = resample(data, res, draw)
        expected = solve(literal, res._fit.estimator)[literal["d"] == 1].mean()
        assert res.effects().draws.iloc[draw, 0] == pytest.approx(expected, abs=2e-3)


def test_spells_skip_gaps_and_take_in_the_hidden_cells_that_touch_them():
    # Fitted, treated, hidden and missing cells.
    grid = np.array([list(row) for row in ("..hTT-T..T", ".h..TT....", "..........", "TT....h...")])
    spells = Spells(grid == ".", np.isin(grid, ["T", "h"]), grid == "T")
    assert spells.unit.tolist() == [0, 0, 1, 3]
    assert spells.cohort.tolist() == [1, 3, 2, 0]
    assert spells.distance[0].tolist() == [1, 0, 1, 2, 3, 2, 1, 0, 1, 2]
    assert spells.distance[3].tolist() == [2, 1, 0, 1, 2, 3, 4, 5, 6, 7]
    assert spells.owner.tolist() == [[1] * 8 + [3] * 2, [2] * 10, [-1] * 10, [0] * 10]


def test_the_backtest_finds_how_fast_the_past_fades():
    data, rng = make_panel(60, 20, factors=0), np.random.default_rng(0)
    data["d"] = (data["unit"] < 30) & (data["time"] >= 2015)  # each cohort takes a fit
    walk = data.assign(y=rng.normal(size=(60, 20)).cumsum(axis=1).ravel())
    decays = [
        fit(one, method="trop", tol=1e-3).cv_table.query("chosen")["decay"].item()
        for one in (data, walk)
    ]
    assert decays[0] <= 0.2
    assert decays[1] >= 0.8


def test_too_small_a_panel_is_fitted_untuned():
    res = fit(make_panel(8), method="trop")
    assert res.cv_table is None
    assert "TROP (decay 0.4, likeness 0.5), with nothing tuned" in res.notes[0]
    given = fit(make_panel(8), method="trop", decay=1, lam_ratio=0.1)
    assert "TROP (decay 1, likeness 0.5, lam_ratio 0.1), with nothing tuned" in given.notes[0]


def test_warm_starts_end_where_cold_ones_do(monkeypatch):
    monkeypatch.setattr("panelcf.estimators.trop._BATCH_CELLS", 1)
    problem = fit(make_panel(16, 10, missing=0.05))._fit.problem
    path = [Trop(0, 0), Trop(0.2, 0.5), Trop(0.8, 0.5), Trop(0.8, 2)]
    for model, warm in zip(path, Trop.fit_path(path, problem, StoppingRule()), strict=True):
        cold = model.fit_whole(problem, StoppingRule())
        np.testing.assert_allclose(warm.effect(problem), cold.effect(problem), atol=1e-5)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize(
    "options",
    [
        {"cv": CV("placebo", folds=2), "seed": None, "lam_ratio": 1 / 7, "weights": "w"},
        {"decay": np.float64(0.1) * 3, "likeness": 0, "cluster": "pair", "carryover_rm": 1},
    ],
    ids=["tuned", "fixed"],
)
def test_the_summary_prints_the_call_that_reruns_the_fit(options):
    data = make_panel(24, 10, reversals=True)
    formula = "y ~ d" + " + x1 + x2" * 9  # longer than a line of the summary
    res = quietly(fit, data, formula, method="trop", nboots=4, **options)
    printed = re.search(r"without tuning:\s+(fect\(.*\))", str(res), re.DOTALL)[1]
    again = quietly(eval, printed, {"fect": fect, "data": data})
    assert again.cv_table is None
    assert again.resid.equals(res.resid)
    assert again.effects().draws.equals(res.effects().draws)


def test_a_setting_that_is_left_open_is_tuned():
    table = fit(make_panel(24, 10), method="trop", decay=0.3, cv=CV("placebo", folds=2)).cv_table
    assert table[["decay", "likeness"]].to_numpy().tolist() == [[0.3, 0.5], [0.3, 2.0]]


def test_with_no_weights_and_the_largest_penalty_it_is_fect():
    data = make_panel()
    res = fit(data, method="trop", decay=0, likeness=0, lam_ratio=1)
    np.testing.assert_allclose(res.resid, fit(data).resid, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": -1}, "decay must be a number of at least 0"),
        ({"likeness": [1, 2]}, "likeness must be a number"),
        ({"decay": np.inf}, "decay must be a number"),
        ({"lam_ratio": 0}, "lam_ratio must be a number above 0"),
        ({"lam": 0.1}, "Give lam_ratio"),
        ({"decay": 1, "likeness": 1, "cv": CV("placebo", folds=3)}, "omit decay or likeness"),
        ({"method": "auto", "decay": 1}, 'decay applies to method="trop", not to "auto"'),
        ({"method": "mc", "lam_ratio": 0.1}, 'lam_ratio applies to method="trop"'),
        ({"method": "fe", "likeness": 0}, 'likeness applies to method="trop"'),
    ],
)
def test_settings_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(PanelError, match=message):
        fit(make_panel(), **{"method": "trop"} | options)
