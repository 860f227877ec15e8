"""The formulas in docs/methods/inference.md and diagnostics.md give the package's numbers.

Each is written out here as the page has it, with least squares on dummy variables.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from panelcf import fect

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.PanelWarning")

T = 10
STAGGERED = (5, 5, 5, 6, 6, 7, 7, 8)


class Example:
    """A balanced panel of (N, T) arrays, whose first units are treated from the ``onsets``."""

    def __init__(self, onsets=STAGGERED, controls=14, weighted=True):
        rng, n = np.random.default_rng(0), len(onsets) + controls
        self.unit, self.time = np.indices((n, T))
        self.onset = np.r_[onsets, [T] * controls][:, None]
        self.d = self.time >= self.onset
        x = rng.normal(size=(n, T))
        self.y = x + self.d + rng.normal(size=(n, 1)) + rng.standard_t(3, (n, T)).cumsum(axis=1)
        self.w = np.exp(weighted * 0.7 * rng.normal(size=(n, 1))) * np.ones(T)
        self.a = self.w * self.d / (self.w * self.d).sum()
        self.z = np.dstack([x, np.eye(n)[self.unit], np.eye(T)[self.time]])
        self.weights = "w" if weighted else None

    def fit(self, **options):
        columns = {name: getattr(self, name) for name in ("unit", "time", "y", "d", "w")}
        data = pd.DataFrame({k: v.ravel() for k, v in (columns | {"x": self.z[..., 0]}).items()})
        return fect("y ~ d + x", data, ["unit", "time"], weights=self.weights, **options)

    def coefficients(self, weight, y, z):
        root = np.sqrt(weight * ~self.d).ravel()
        return np.linalg.lstsq(z.reshape(y.size, -1) * root[:, None], y.ravel() * root, 1e-10)[0]

    def effects(self, weight, y=None):
        """Return the outcome less its prediction from the untreated observations."""
        y = self.y if y is None else y
        return y - self.z @ self.coefficients(weight, y, self.z)

    def att(self, copies):
        weight = self.w * copies[:, None]
        return np.average(self.effects(weight), weights=weight * self.d)

    def implied_weights(self):
        """Return v, with which the untreated outcomes sum to the average imputed one."""
        z, w = self.z.reshape(self.y.size, -1), (self.w * ~self.d).ravel()
        inverse = np.linalg.pinv(z.T * w @ z, 1e-10, hermitian=True)
        return (w * (z @ inverse @ (self.a.ravel() @ z))).reshape(self.y.shape)

    def counts(self, a):
        """Return n_1, m_1, k_1, m_0 and k_0 for the average with these shares."""
        a_g, a_t, c = a.sum(axis=1), a.sum(axis=0), self.w * ~self.d
        c = c / c.sum(axis=0)
        m_0t, k_0t = 1 / (c**2).sum(axis=0), (c**2).sum(axis=0) / (c**3).sum(axis=0)
        treated = np.count_nonzero(a_g), 1 / (a_g**2).sum(), (a_g**2).sum() / (a_g**3).sum()
        return *treated, 1 / (a_t / m_0t).sum(), 1 / (a_t / k_0t).sum()

    def df(self, a, lost=None):
        """Return nu, and the mean ratio mu of an analytic variance that loses this share."""
        n_1, m_1, k_1, m_0, k_0 = self.counts(a)
        factor = 1 if lost is None else min(1, (1 - lost) / (1 - 1 / m_1))
        nu_1 = max(1, factor * min(np.sqrt((m_1 - 1) * (n_1 - 1)), k_1))
        nu_0, s = max(1, min(m_0 - 1, k_0)), m_0 / (m_0 + m_1)
        nu = min(nu_1, 1 / (s**2 / nu_1 + (1 - s) ** 2 / nu_0))
        return nu, 1 if lost is None else 1 - s * lost - (1 - s) / m_0


def critical(df):
    return stats.t.ppf(0.975, df)


def test_the_default_standard_error_and_interval():
    example = Example()
    res = example.fit(nboots=50)
    assert res.vartype == "bootstrap"
    # Only the random numbers come from the package: how often each replication takes each unit.
    copies = [res._fit.variance.resamples.counts(b) for b in range(50)]
    assert {one.sum() for one in copies} == {len(example.y)}
    se = np.std([example.att(one) for one in copies], ddof=1)
    att, nu = example.att(np.ones(len(example.y))), example.df(example.a)[0]
    assert (res.att, res.bse["d"], res.df_inference["d"]) == pytest.approx((att, se, nu))
    half = critical(nu) * se
    assert res.conf_int().loc["d"].tolist() == pytest.approx([att - half, att + half])
    assert res.pvalues["d"] == pytest.approx(2 * stats.t.sf(abs(att) / se, nu))


@pytest.mark.parametrize(
    ("onsets", "controls", "weighted", "nboots"),
    [
        (STAGGERED, 14, False, 50),
        (STAGGERED * 3, 3, True, 50),  # Welch's formula binds
        ((1,) + (9,) * 30, 40, False, 50),  # the third moment does
        (STAGGERED, 14, False, 5),  # the number of replications does
    ],
)
def test_the_default_degrees_of_freedom(onsets, controls, weighted, nboots):
    example = Example(onsets, controls, weighted)
    nu = min(example.df(example.a)[0], nboots - 1)
    assert example.fit(nboots=nboots).df_inference["d"] == pytest.approx(nu)


def test_the_default_with_few_treated_units():
    example, b = Example((5, 7), 20, weighted=False), 1000
    res, (n, _), donors = example.fit(), example.y.shape, range(2, 22)
    assert res.vartype == "parametric"
    errors = [example.effects(example.w)[donors]] * n
    without = np.array([example.effects(example.w * (example.unit != j))[j] for j in donors])
    for i in (0, 1):
        errors[i] = without - without[:, ~example.d[i]].mean(axis=1, keepdims=True)
    # Units draw their errors independently, so this is the variance of unlimited replications.
    weights = example.a - example.implied_weights()
    variance = sum(np.var(pool @ row) for pool, row in zip(errors, weights, strict=True))
    assert res.bse["d"] == pytest.approx(np.sqrt(variance), rel=0.05)

    draws = np.ravel(res.effects().draws)
    z = np.sort(np.abs(draws - draws.mean())) / draws.std(ddof=1)
    h = 1 / (len(donors) * example.counts(example.a)[1])
    u = min(0.95 + 1.2 * h, 1)
    c = z[round((u - h) * b) : int(np.ceil(u * b))].mean()
    assert c > critical(len(donors) - 1)
    assert critical(res.df_inference["d"]) == pytest.approx(c)


def test_the_jackknife_and_a_joint_test():
    example = Example()
    res, g = example.fit(vartype="jackknife"), len(example.y)
    se = np.sqrt((g - 1) * np.var([example.att(1 - one) for one in np.eye(g)]))
    assert (res.bse["d"], res.df_inference["d"]) == pytest.approx((se, example.df(example.a)[0]))

    study = res.dynamic().select(slice(3, 4))
    shares = [example.w * (example.time - example.onset + 1 == s) for s in (3, 4)]
    nu = np.array([example.df(a / a.sum())[0] for a in shares])
    a_g = np.array([a.sum(axis=1) / np.linalg.norm(a.sum(axis=1)) for a in shares])
    eta = 2 * 3 / ((1 + np.eye(2)) * (a_g @ a_g.T) / np.sqrt(np.outer(nu, nu))).sum()
    wald = study.params @ np.linalg.solve(study.cov_params(), study.params)
    test = study.wald_test(np.eye(2))
    assert (test.fvalue, test.df_denom) == pytest.approx(((eta - 1) / (2 * eta) * wald, eta - 1))


@pytest.mark.parametrize("vartype", ["analytic", "bjs"])
def test_the_analytic_variances(vartype):
    example = Example()
    a, effects = example.a, example.effects(example.w)
    centre, lost = np.full(a.shape, (a * effects).sum()), 1 / example.counts(a)[1]
    if vartype == "bjs":
        cells = [
            (example.onset == k) & (example.time == t) for k in set(STAGGERED) for t in range(k, T)
        ]
        for cell in cells:
            centre[cell] = np.average(effects[cell], weights=a[cell] ** 2)
        lost = sum((a[cell] ** 4).sum() / (a[cell] ** 2).sum() for cell in cells) / (a**2).sum()
    psi = (a * (effects - centre) - example.implied_weights() * effects).sum(axis=1)
    res, (nu, mu) = example.fit(vartype=vartype), example.df(a, lost)
    assert res.bse["d"] == pytest.approx(np.sqrt(psi @ psi))
    assert critical(res.df_inference["d"]) == pytest.approx(critical(nu) / np.sqrt(mu))


def test_the_placebo_test_and_its_tost():
    example = Example(weighted=False)
    test = example.fit(vartype="jackknife").placebo_test()
    hidden = (example.onset < T) & ~example.d & (example.time >= example.onset - 3)
    assert test.estimate == pytest.approx(example.effects(example.w * ~hidden)[hidden].mean())
    residuals = example.effects(example.w)[~example.d]
    spare = len(residuals) - np.linalg.matrix_rank(example.z[~example.d])
    assert test.threshold == pytest.approx(0.36 * np.sqrt(residuals @ residuals / spare))
    t = (abs(test.estimate) - test.threshold) / test.se
    assert test.tost_pvalue == pytest.approx(stats.t.cdf(t, test.df_inference))


def test_the_pretrend_test_and_the_linear_trend():
    example = Example(weighted=False)
    test, n, q = example.fit(vartype="jackknife").pretrend_test(), len(STAGGERED), 4
    d = test.effects.params
    f = (n - q) / ((n - 1) * q) * d @ np.linalg.solve(test.effects.cov_params(), d)
    assert (test.fvalue, test.df_num, test.df_denom) == pytest.approx((f, q, n - q))
    assert test.equiv_f_pvalue == pytest.approx(stats.ncf.cdf(f, q, n - q, n * 0.6**2))
    trend = example.time * (example.onset < T) * 1.0
    slope = example.coefficients(example.w, example.y, np.dstack([trend, example.z]))[0]
    assert test.slope == pytest.approx(slope)
    power, bias = test.power(0.8).iloc[0], (example.a * example.effects(example.w, trend)).sum()
    assert power["bias"] == pytest.approx(power["slope"] * bias)
