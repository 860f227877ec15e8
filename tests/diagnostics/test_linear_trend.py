import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support import dummies, fit, make_panel, make_survey, quietly, two_way_design

from panelcf import InferenceWarning, PanelError

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.InferenceWarning")


def trend_of(data):
    return (data["time"] - 2000) * data.groupby("unit")["d"].transform("max")


def with_trend(data, slope):
    return data.assign(y=data["y"] + slope * trend_of(data))


def regressors(data, controls):
    """Return the trend and an orthonormal basis of the other columns, on the untreated rows."""
    untreated = data["d"].to_numpy() == 0
    return np.c_[trend_of(data)[untreated], linalg.orth(controls[untreated])]


DATA = make_panel(60, factors=0, missing=0.05)


@pytest.mark.parametrize("slope", [0, 0.5])
@pytest.mark.parametrize(
    ("data", "weights", "absorbed"),
    [(DATA, None, ""), (DATA, "w", ""), (DATA, None, " | region^time"), (make_survey(30), "w", "")],
)
def test_it_is_the_coefficient_of_a_trend_among_the_untreated(data, weights, absorbed, slope):
    data = with_trend(data, slope)
    options = {"weights": weights, "cross_sections": "sex" in data, "vartype": "analytic"}
    test = fit(data, f"y ~ d + x1 + x2{absorbed}", **options).pretrend_test(loo=False)
    design, rows = two_way_design(data), data[data["d"] == 0]
    design = np.c_[design, dummies(data["region"], data["time"])] if absorbed else design
    expected = sm.WLS(rows["y"], regressors(data, design), rows[weights] if weights else 1.0).fit(
        cov_type="cluster", cov_kwds={"groups": rows["unit"], "use_correction": False}
    )
    assert_allclose(test.slope, expected.params.iloc[0], rtol=1e-8)
    assert_allclose(test.slope_se, expected.bse.iloc[0], rtol=1e-6)


def test_the_jackknife_is_that_of_the_regression():
    data = with_trend(make_panel(24, factors=0), 0.5)
    slopes = [fit(data[data["unit"] != unit]).pretrend_test(loo=False).slope for unit in range(24)]
    test = fit(data, vartype="jackknife").pretrend_test(loo=False)
    assert_allclose(test.slope_se, np.sqrt(23 * np.var(slopes)), rtol=0.1)


def test_a_poisson_slope_is_in_logs():
    rng = np.random.default_rng(0)
    data = DATA.assign(y=rng.poisson(200 * np.exp(0.3 * DATA["z"] + 0.01 * trend_of(DATA))))
    test = fit(data, family="poisson", vartype="analytic").pretrend_test(loo=False)
    untreated = data["d"].to_numpy() == 0
    design = regressors(data, two_way_design(data))
    expected = sm.GLM(data["y"][untreated], design, sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": data["unit"][untreated], "use_correction": False}
    )
    assert_allclose(
        [test.slope, test.slope_se], [expected.params.iloc[0], expected.bse.iloc[0]], 0.02
    )


def test_a_poisson_bias_is_in_logs():
    data = DATA.assign(y=np.random.default_rng(0).poisson(1e5 * np.exp(DATA["z"] + DATA["x1"] / 4)))
    res = fit(data, family="poisson", vartype="analytic")
    slope, bias = res.pretrend_test(loo=False).power().loc[0.8]
    steeper = fit(data.assign(y=data["y"] * np.exp(slope * trend_of(data))), family="poisson")
    ratios = [1 + one.effects().params.iloc[0] for one in (res, steeper)]
    assert_allclose(np.log(ratios[1] / ratios[0]), bias, rtol=0.005)


@pytest.mark.parametrize("options", [{}, {"anticipation": 1}, {"method": "gsynth", "r": 0}])
def test_the_bias_is_what_the_trend_adds_to_the_att(options):
    res = fit(DATA, nboots=50, **options)
    table = res.pretrend_test(loo=False).power()
    assert table.index.tolist() == [0.5, 0.8]
    assert table.columns.tolist() == ["slope", "bias"]
    for slope, bias in table.to_numpy():
        assert_allclose(fit(with_trend(DATA, slope), **options).att - res.att, bias)


def test_with_reversals_the_trend_goes_on_after_exit():
    data = make_panel(60, factors=0, reversals=True)
    res, bent = (fit(one, vartype="analytic") for one in (data, with_trend(data, 0.3)))
    before, after = (one.pretrend_test(loo=False) for one in (res, bent))
    slope, bias = before.power().loc[0.5]
    assert_allclose([after.slope - before.slope, bent.att - res.att], [0.3, 0.3 * bias / slope])


def test_a_model_that_fits_part_of_a_trend_claims_no_bias():
    res = quietly(fit, with_trend(DATA, 0.5), method="ife", r=1, vartype="analytic")
    test = res.pretrend_test(loo=False)
    assert "would bias" not in " ".join(str(test).split())
    with pytest.warns(InferenceWarning, match="absorbs part of any trend"):
        test.power()


def test_few_controls_for_the_trend_give_few_degrees_of_freedom():
    def test(controls):
        data = make_panel(40, factors=0, treated=40 - controls)
        return fit(data, vartype="analytic").pretrend_test(loo=False)

    three = test(3)
    assert three.slope_pvalue > 2 * stats.t.sf(abs(three.slope / three.slope_se), 3)
    assert "too few clusters to estimate its variance" in " ".join(str(test(1)).split())


def test_the_power_agrees_with_a_simulation():
    def test(seed, slope):
        data = with_trend(make_panel(40, 10, seed=seed, factors=0), slope)
        return fit(data, vartype="analytic").pretrend_test(loo=False)

    slopes = np.mean([test(seed, 0).power([0.3, 0.8])["slope"] for seed in range(20)], axis=0)
    for slope, power in zip([0, *slopes], [0.05, 0.3, 0.8], strict=True):
        found = sum(test(seed, slope).slope_pvalue < 0.05 for seed in range(100))
        assert stats.binomtest(found, 100, power).pvalue > 0.01


def test_a_window_and_a_subgroup_have_slopes_of_their_own():
    onset = fit(DATA).cells["onset"].astype(float).reindex(DATA.index).fillna(0)
    early = DATA.assign(y=DATA["y"] + 2 * np.minimum(onset + 3, 0))
    res = fit(early, vartype="analytic")
    assert res.pretrend_test(loo=False).slope > 1 > 0.5 > abs(res.pretrend_test(3, loo=False).slope)
    north = DATA["region"] == 0
    res = fit(DATA.assign(y=DATA["y"] + north * trend_of(DATA)), vartype="analytic")
    assert res.pretrend_test(loo=False, where=north).slope == pytest.approx(1, abs=0.05)


def test_without_never_treated_units_the_last_cohort_is_the_comparison():
    data = make_panel(60, factors=0, treated=60)
    last = data.groupby("unit")["d"].transform("sum") == 2
    res = quietly(fit, data.assign(y=data["y"] + 0.4 * data["time"] * ~last), vartype="analytic")
    assert res.pretrend_test(loo=False).slope == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize(
    ("formula", "options", "periods", "reason"),
    [
        ("y ~ d | unit[time]", {}, None, "would absorb one"),
        ("y ~ d | unit[time]", {"method": "gsynth", "r": 0}, None, "would absorb one"),
        ("y ~ d", {}, 1, "no unit has two of these periods"),
    ],
)
def test_where_there_is_no_slope_the_summary_says_why(formula, options, periods, reason):
    test = fit(DATA, formula, vartype="analytic", **options).pretrend_test(periods, loo=False)
    assert np.isnan([test.slope, test.slope_se, test.slope_pvalue]).all()
    assert reason in " ".join(str(test).split())
    with pytest.raises(PanelError, match=reason):
        test.power()


def test_power_needs_standard_errors_and_a_chance_above_the_level():
    test = fit(DATA).pretrend_test(loo=False)
    assert np.isfinite(test.slope)
    with pytest.raises(PanelError, match="se=False"):
        test.power()
    with pytest.raises(PanelError, match="power must"):
        fit(DATA, vartype="analytic").pretrend_test(loo=False).power(80)
