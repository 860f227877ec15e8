import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import MODELS, block, fit, make_panel, quietly

from panelcf import InferenceWarning, PanelError


def changes(data, periods):
    """Each unit's outcome in these periods less its mean before onset, treated units first."""
    wide = data.pivot(index="unit", columns="time", values="y")
    return wide[periods].sub(wide.loc[:, :2007].mean(axis=1), axis=0).to_numpy()


@pytest.mark.parametrize(("treated", "controls"), [(5, 45), (12, 12), (30, 6)])
def test_equal_units_have_welchs_df_but_no_more_than_the_treateds(treated, controls):
    unit_variance = [np.tile([-1, 1], n)[:n] for n in (treated, controls)]
    welch = stats.ttest_ind(*(x / x.std(ddof=1) for x in unit_variance), equal_var=False).df
    res = fit(block(treated, controls), "y ~ d", nboots=200)
    assert res.df_inference["d"] == pytest.approx(min(welch, treated - 1))
    np.testing.assert_allclose(res.dynamic().df_inference.loc[1:], res.df_inference["d"])


@pytest.mark.parametrize("vartype", ["bootstrap", "jackknife", "analytic", "parametric"])
def test_intervals_are_t_multiples_of_the_same_standard_errors(vartype):
    data = make_panel(40, treated=12)
    res, normal = (fit(data, vartype=vartype, use_t=use_t) for use_t in (True, False))
    for ours, theirs in ((res, normal), (res.dynamic(), normal.dynamic())):
        pd.testing.assert_series_equal(ours.bse, theirs.bse)
        for one, dist in ((ours, stats.t(ours.df_inference)), (theirs, stats.norm)):
            np.testing.assert_allclose(one.conf_int(0.2)[1], one.params + dist.ppf(0.9) * one.bse)
            np.testing.assert_allclose(one.pvalues, 2 * dist.sf(abs(one.tvalues)))
    assert (res.use_t, normal.use_t, normal.df_inference["d"]) == (True, False, np.inf)
    assert "t df P>|t|" in " ".join(str(res).split())
    assert "P>|z|" in str(normal)


def test_the_analytic_interval_of_a_mean_is_the_one_sample_t_interval():
    data = block(6, 10)
    res = fit(data, "y ~ d", vartype="analytic", force="unit")
    gaps = changes(data, range(2008, 2014))[:6].mean(axis=1)
    np.testing.assert_allclose(
        res.conf_int().loc["d"], stats.ttest_1samp(gaps, 0).confidence_interval()
    )


def test_a_joint_test_of_means_is_hotellings():
    data = block(12, 10)
    test = fit(data, "y ~ d", vartype="analytic", force="unit").dynamic().wald_test("`1`, `2`, `3`")
    gaps = changes(data, [2008, 2009, 2010])[:12]
    squared = 12 * gaps.mean(axis=0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(axis=0))
    assert (test.df_num, test.df_denom) == (3, 9)
    assert test.fvalue == pytest.approx(squared * 9 / (3 * 11))


def test_separate_groups_pool_their_df_and_event_times_do_not():
    res = fit(block(16, 60).eval("half = unit % 2"), "y ~ d", nboots=400)
    assert 12 < res.effects(by="half").equality_test().df_denom <= 14
    assert res.dynamic().t_test("`1` = `2`").df_denom == pytest.approx(15)
    np.testing.assert_allclose(res.dynamic(cumulative=True).df_inference, 15)
    with pytest.warns(InferenceWarning, match="almost no power"):
        res.dynamic(by="half").select(0).wald_test(np.eye(14)[-10:])


@pytest.mark.parametrize("model", MODELS)
def test_degrees_of_freedom_depend_on_the_design_alone(model):
    data = make_panel(40, missing=0.05)
    other = data.assign(y=np.random.default_rng(0).normal(size=len(data)) * 1e3)
    ours = quietly(fit, other, weights="w", nboots=30, max_iter=30, **MODELS[model]).df_inference
    plain = quietly(fit, data, weights="w", vartype="jackknife").df_inference
    assert 10 < ours["d"] < 19
    assert ours["d"] == pytest.approx(plain["d"], rel=0.01)


@pytest.mark.parametrize("vartype", ["bootstrap", "analytic"])
def test_unequal_weights_keep_the_size_of_tests_and_bands(vartype):
    data, rng, rejected = block(15, 25), np.random.default_rng(0), []
    data["w"] = rng.lognormal(size=40)[data["unit"]]
    for _ in range(200):
        noise = data.assign(y=rng.normal(size=len(data)))
        res = quietly(fit, noise, "y ~ d", weights="w", vartype=vartype)
        rejected.append(res.pvalues["d"] < 0.05)
    assert 0.01 <= np.mean(rejected) <= 0.08
    study, normal = (
        fit(data, "y ~ d", weights="w", vartype=vartype, use_t=t).dynamic() for t in (True, False)
    )
    reach = [(one.conf_int(simultaneous=True)[1] - one.params) / one.bse for one in (study, normal)]
    np.testing.assert_allclose(stats.t.sf(reach[0], study.df_inference), stats.norm.sf(reach[1]))


def test_groups_are_rarely_called_unequal_at_many_event_times():
    data, rng, rejected = block(18, 30).eval("half = unit % 2"), np.random.default_rng(0), []
    for _ in range(100):
        res = fit(data.assign(y=rng.normal(size=len(data))), "y ~ d", vartype="analytic")
        rejected.append(res.dynamic(by="half").equality_test().pvalue < 0.05)
    assert res.dynamic(by="half").equality_test().df_num == 13  # residuals sum to zero
    assert np.mean(rejected) <= 0.08


def test_a_test_can_ask_for_the_normal_but_not_for_t_without_degrees_of_freedom():
    res, normal = (fit(make_panel(), nboots=50, use_t=use_t) for use_t in (True, False))
    assert res.t_test("d", use_t=False).pvalue == normal.t_test("d").pvalue
    assert res.wald_test("x1, x2", use_f=False).statistic == normal.wald_test("x1, x2").statistic
    np.testing.assert_allclose(res.t_test(np.eye(3)).pvalue, res.pvalues)
    np.testing.assert_allclose(res.t_test(np.eye(3)).conf_int(), res.conf_int())
    assert "P>|t|" in str(res.t_test(np.eye(3)))
    assert res.wald_test("d = 2").pvalue == pytest.approx(res.t_test("d = 2").pvalue)
    with pytest.raises(PanelError, match="use_t=False"):
        normal.wald_test("d", use_f=True)


def test_draws_that_an_average_loses_are_counted():
    data, rng = block(20, 20), np.random.default_rng(3)
    data["y"] = 5 + rng.normal(size=len(data))
    lowest = fit(data, "y ~ d").fittedvalues[data["d"] == 1].min()
    res = fit(data.assign(y=data["y"] - lowest + 0.05 + 9 * data["d"]), "y ~ d", nboots=200)
    for by in (None, "region"):
        with pytest.warns(InferenceWarning, match="of 200 replications"):
            effects = res.effects(by, scale="log")
        assert f"{effects.draws.isna().sum().max()} of 200 replications" in str(effects)
