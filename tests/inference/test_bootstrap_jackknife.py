import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from support import MODELS, fit, make_panel, quietly, resample

from panelcf import InferenceWarning, PanelError
from panelcf.inference import fe_resamples
from panelcf.inference.degrees_of_freedom import DegreesOfFreedom
from panelcf.inference.sampling_distribution import InfluenceDistribution, SamplingDistribution


def views(res):
    """Estimates of several kinds, which between them use every way of averaging."""
    return [
        res.effects(),
        res.effects(by="region", weighting="unit"),
        res.dynamic(),
        res.effects(scale="proportional"),
        res.effects(scale="log"),
    ]


def assert_replicate(res, row, literal, tolerance):
    for drawn, refitted in zip(views(res), views(literal), strict=True):
        known = drawn.bse.notna()
        expected = refitted.params.reindex(drawn.params.index)[known]
        np.testing.assert_allclose(drawn.draws.iloc[row][known], expected, atol=tolerance)
    np.testing.assert_allclose(
        res._estimates.distribution.draws[row], literal.params, atol=tolerance
    )


@pytest.mark.parametrize("formula", ["y ~ d + x1 + x2", "y ~ d + x1 | unit[time] + region^time"])
@pytest.mark.parametrize("model", MODELS)
def test_a_weighted_draw_is_a_literal_resample(model, formula):
    data = make_panel(60, 16, missing=0.05, reversals=True).eval("y = y + 50")
    options = MODELS[model] | {"weights": "w", "tol": 1e-10}
    res = quietly(fit, data, formula, nboots=3, cluster="pair", **options)
    literal = quietly(fit, resample(data, res, 2), formula, **options)
    assert_replicate(res, 2, literal, 1e-5)


@pytest.mark.parametrize(
    ("force", "small_blocks"),
    [("two-way", False), ("two-way", True), ("unit", False), ("time", True), ("none", True)],
)
@pytest.mark.filterwarnings("ignore:Too few treated or untreated clusters")
def test_stacked_fect_replicates_are_literal_refits(force, small_blocks, monkeypatch):
    if small_blocks:
        for name in ("TERMS", "WORK", "_COPIES"):
            monkeypatch.setattr(fe_resamples, name, 40)
    data = make_panel(missing=0.1, reversals=True).eval("y = y + 50")
    options = {"force": force, "weights": "w"}
    drawn = fit(data, nboots=3, **options)
    left_out = quietly(fit, data, vartype="jackknife", cluster="pair", **options)
    for k in (0, 2):
        assert_replicate(drawn, k, quietly(fit, resample(data, drawn, k), **options), 1e-9)
        assert_replicate(left_out, k, fit(data[data["pair"] != k], **options), 1e-9)


def test_draws_that_lose_a_period_or_a_covariate_are_literal_refits():
    data = make_panel(14, treated=12)
    data["rare"] = data["x2"] * data["unit"].isin([0, 13])
    res = quietly(fit, data, "y ~ d + x1 + rare", nboots=60)
    draws, awkward = (
        res._estimates.distribution.draws,
        np.flatnonzero(~res._fit.variance._batch.solved),
    )
    assert len(awkward) > 5
    for draw in awkward:
        literal = quietly(fit, resample(data, res, draw), "y ~ d + x1 + rare")
        np.testing.assert_allclose(draws[draw], literal.params.reindex(res.params.index), atol=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_the_jackknife_formula(model):
    data = make_panel(22)
    values = [quietly(fit, data[data["unit"] != k], **MODELS[model]).params for k in range(22)]
    expected = np.cov(np.transpose(values), bias=True) * 21
    res = fit(data, vartype="jackknife", **MODELS[model])
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-4, atol=1e-7)


def test_draws_take_whole_clusters_evenly():
    res = quietly(fit, make_panel(), nboots=400, cluster="pair")
    counts = np.array([res._fit.variance.resamples.counts(draw) for draw in range(400)])
    assert (counts[:, ::2] == counts[:, 1::2]).all()
    assert (counts.sum(axis=1) == 30).all()
    assert stats.chisquare(counts[:, ::2].sum(axis=0)).pvalue > 0.01
    assert len(np.unique(counts, axis=0)) == 400


def known(kind, draws, left_out=None):
    """Return a distribution of this class with infinite degrees of freedom."""
    ones = np.ones(draws.shape[1])
    dof = DegreesOfFreedom(np.inf * ones, ones, ones, sparse.csr_array((len(ones), 1)))
    return kind(draws, draws[:0] if left_out is None else left_out, dof)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_match_scipy(method):
    sample = np.random.default_rng(0).lognormal(size=25)
    rng = np.random.default_rng(1)
    theirs = stats.bootstrap((sample,), np.mean, n_resamples=999, method=method, random_state=rng)
    left_out = (sample.sum() - sample) / 24
    distribution = known(
        SamplingDistribution, theirs.bootstrap_distribution[:, None], left_out[:, None]
    )
    ours = distribution.interval(np.array([sample.mean()]), 0.05, method)
    np.testing.assert_allclose(ours[0], theirs.confidence_interval)


@pytest.mark.parametrize("method", ["normal", "percentile", "basic", "bc", "bca"])
def test_each_interval_method_reaches_the_result(method):
    data = make_panel()
    res = fit(data, nboots=300, ci_method=method, alpha=0.1)
    draws, z = res.effects().draws["ATT"], stats.norm.ppf([0.05, 0.95])
    bias = stats.norm.ppf((draws < res.att).mean())
    left_out = fit(data, vartype="jackknife").effects().draws["ATT"]
    skew = -stats.skew(left_out) / 6 / np.sqrt(30)
    expected = {
        "normal": res.att + stats.t.ppf([0.05, 0.95], res.df_inference["d"]) * draws.std(),
        "percentile": draws.quantile([0.05, 0.95]),
        "basic": 2 * res.att - draws.quantile([0.95, 0.05]),
        "bc": draws.quantile(stats.norm.cdf(2 * bias + z)),
        "bca": draws.quantile(stats.norm.cdf(bias + (bias + z) / (1 - skew * (bias + z)))),
    }
    np.testing.assert_allclose(res.conf_int().loc["d"], expected[method])


def test_simultaneous_bands():
    independent = known(InfluenceDistribution, np.eye(8))
    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 8)) / 2)
    np.testing.assert_allclose(independent.band(np.zeros(8), 0.05, 0)[:, 1], sidak, atol=0.015)
    same = known(InfluenceDistribution, np.ones((4, 8)) / 2)
    np.testing.assert_allclose(same.band(np.zeros(8), 0.05, 0)[:, 1], 1.96, atol=0.015)
    study = fit(make_panel(), nboots=200).dynamic()
    band, pointwise = study.conf_int(simultaneous=True).dropna(), study.conf_int().dropna()
    assert (band[1] > pointwise[1]).all()
    pd.testing.assert_frame_equal(band, study.conf_int(simultaneous=True).dropna())


def test_few_treated_clusters_warn_and_unusable_draws_are_counted():
    with pytest.warns(InferenceWarning) as caught:
        res = fit(make_panel(treated=2), nboots=200, vartype="bootstrap")
    assert 'Use vartype="parametric"' in str(caught[0].message)
    resamples = res._fit.variance.resamples
    lost = sum(not resamples.counts(draw)[:2].any() for draw in range(200))
    assert res.effects().draws["ATT"].isna().sum() == lost > 0
    assert f"{lost} of 200 replications" in str(res.summary())


@pytest.mark.parametrize("vartype", ["bootstrap", "jackknife", "analytic"])
def test_one_treated_cluster_gives_no_standard_error(vartype):
    with pytest.warns(InferenceWarning, match="one treated cluster"):
        res = fit(make_panel(treated=1), vartype=vartype)
    assert res.bse.isna().tolist() == [True, False, False]
    assert res.dynamic().bse.isna().all()
    assert "ATT (d)" in str(res.summary())
    with pytest.raises(PanelError, match="no standard error"):
        res.t_test("d = 0")
