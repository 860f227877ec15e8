"""Many rows for each unit and period, against least squares on those rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import (
    FORMULA,
    INDEX,
    MODELS,
    dummies,
    fit,
    influence,
    least_squares,
    make_panel,
    make_survey,
    quietly,
    resample,
    two_way_design,
)

import panelcf
from panelcf import PanelError

pytestmark = pytest.mark.usefixtures("narrow_trop")

WEIGHTS = [{}, {"weights": "w"}, {"fit_weights": "w", "agg_weights": "v"}, {"agg_weights": "v"}]


def survey(data, formula=FORMULA, **options):
    return quietly(fit, data, formula, cross_sections=True, **options)


def weights_of(data, options):
    named = (options.get(key, options.get("weights")) for key in ("fit_weights", "agg_weights"))
    return [np.ones(len(data)) if name is None else data[name].to_numpy() for name in named]


def mean_by(values, weight, *keys):
    return (values * weight).groupby(list(keys)).sum() / weight.groupby(list(keys)).sum()


@pytest.mark.parametrize("force", ["two-way", "unit", "time", "none"])
@pytest.mark.parametrize("seed", range(4))
def test_fect_is_least_squares_on_the_rows(seed, force):
    data, options = make_survey(seed=seed, missing=0.05, reversals=seed % 2), WEIGHTS[seed]
    res, (fitting, averaging) = survey(data, force=force, **options), weights_of(data, options)
    effect = least_squares(two_way_design(data, force=force), data["y"], data["d"] == 0, fitting)
    effect, weight = pd.Series(effect, data.index), pd.Series(averaging, data.index)
    assert res.nobs == len(data)
    assert res.resid.index.equals(data.index)
    np.testing.assert_allclose(res.resid, effect, atol=1e-9)
    on = data["d"] == 1
    assert res.att == pytest.approx(np.average(effect[on], weights=weight[on]))
    by_sex = res.effects(by="sex")
    np.testing.assert_allclose(by_sex.params, mean_by(effect[on], weight[on], data["sex"]))
    assert by_sex.count.tolist() == data[on].groupby("sex").size().tolist()
    by_unit = mean_by(effect[on], weight[on], data["unit"]).mean()
    assert res.effects(weighting="unit").params.iloc[0] == pytest.approx(by_unit)
    study = mean_by(effect, weight, data["sex"], res.cells["onset"])
    np.testing.assert_allclose(res.dynamic(by="sex").params, study, atol=1e-9)


def test_absorbed_effects_and_lags_of_what_a_cell_shares():
    data = make_survey(18, seed=1)
    res = survey(data, "y ~ d + x1 + lag(x2) | region^time + unit[time]")
    lagged = data.groupby(INDEX)["x2"].first().groupby("unit").shift().rename("lagged")
    data = data.join(lagged, on=INDEX).dropna()
    trends = dummies(data["unit"]) * (data[["time"]].to_numpy() - 2000)
    absorbed = dummies(data["region"], data["time"])
    design = np.hstack([two_way_design(data, ["x1", "lagged"]), trends, absorbed])
    np.testing.assert_allclose(
        res.resid, least_squares(design, data["y"], data["d"] == 0), atol=1e-7
    )


@pytest.mark.parametrize("method", ["fe", "ife", "mc", "gsynth", "sdid", "trop"])
def test_a_draw_is_a_literal_resample(method):
    data = make_survey(24, 12, sizes=(3, 6), factors=1)
    options = {"method": method, "fit_weights": "w", "agg_weights": "v", "tol": 1e-10}
    options |= {"ife": {"r": 1}, "gsynth": {"r": 1}, "mc": {"lam": 0.01}}.get(method, {})
    if method == "trop":
        options["cv"] = panelcf.CV("placebo", folds=2)
    res = survey(data, nboots=3, **options)
    copy = resample(data, res, 1)
    again = survey(copy, **options | {"method": "fe", "cv": None} if method == "trop" else options)
    literal = again.effects(by="sex").params
    if method == "trop":  # tuning again would choose other weights
        problem = again._fit.sample.standardized
        solution = res._fit.estimator.fit(problem, res._fit.options.stopping, None, None)
        again._fit.effect = solution.effect(problem)
        again._fit.beta = problem.user_slopes(solution.slopes)
        literal = again.effects(by=["sex"]).params
    np.testing.assert_allclose(quietly(res.effects, by="sex").draws.iloc[1], literal, atol=1e-5)


def test_the_jackknife_leaves_out_a_unit_with_all_its_rows():
    data = make_survey().eval("y = y + 30")
    res = survey(data, vartype="jackknife", weights="w")
    rest = survey(data[data["unit"] != 2], weights="w")
    for ask in ({"by": "sex"}, {"scale": "proportional"}, {"scale": "log"}, {"project": "x1"}):
        drawn = quietly(res.effects, **ask).draws.iloc[2]
        np.testing.assert_allclose(drawn, rest.effects(**ask).params, rtol=1e-7)


@pytest.mark.parametrize("options", WEIGHTS)
def test_the_analytic_variance_is_that_of_the_rows(options):
    data = make_survey(seed=2)
    res, (fitting, averaging) = (
        survey(data, vartype="analytic", **options),
        weights_of(data, options),
    )
    design, fitted = two_way_design(data), (data["d"] == 0).to_numpy()
    women = (data["sex"] == 1).to_numpy()
    loading = averaging * ~fitted * women / averaging[~fitted & women].sum()
    v, effect = influence(design, data["y"], fitted, loading, fitting)
    parts = v * (effect - ~fitted * (loading @ effect))
    right = np.linalg.norm(dummies(data["unit"]).T @ parts)
    assert quietly(res.effects, where=women).bse.iloc[0] == pytest.approx(right)
    np.testing.assert_allclose(res.implied_weights(where=women)["weight"], -v[fitted], atol=1e-10)

    rows = data[fitted]
    slopes = smf.wls("y ~ x1 + x2 + C(unit) + C(time)", rows, weights=fitting[fitted]).fit(
        cov_type="cluster", cov_kwds={"groups": rows["unit"], "use_correction": False}
    )
    np.testing.assert_allclose(res.params[1:], slopes.params[["x1", "x2"]])
    np.testing.assert_allclose(res.bse[1:], slopes.bse[["x1", "x2"]])
    assert res.df_resid == slopes.df_resid


@pytest.mark.parametrize("method", ["ife", "mc"])
@pytest.mark.parametrize("shape", [(24, 12), (12, 16)])
def test_factor_models_fit_the_adjusted_means_with_the_slopes_of_the_rows(method, shape):
    data = make_survey(*shape, sizes=(4, 9), factors=1)
    options = {"method": method} | ({"r": 1} if method == "ife" else {"lam": 0.01})
    res = survey(data, **options, tol=1e-10)
    untreated = data["d"] == 0
    assert np.abs(res.resid[untreated] @ data.loc[untreated, ["x1", "x2"]]).max() < 1e-5
    adjusted = data.assign(y=data["y"] - data[["x1", "x2"]] @ res.params[1:], n=1)
    means = adjusted.groupby(INDEX, as_index=False).agg({"y": "mean", "d": "max", "n": "sum"})
    assert res.att == pytest.approx(quietly(fit, means, "y ~ d", weights="n", **options).att, 1e-5)


def test_sdid_takes_the_means_less_the_slopes_of_the_never_treated():
    data = make_survey(20, 12, seed=3)
    res, never = survey(data, method="sdid"), data.groupby("unit")["d"].transform("max") == 0
    slopes = smf.ols("y ~ x1 + x2 + C(unit) + C(time)", data[never]).fit().params[["x1", "x2"]]
    adjusted = data.assign(y=data["y"] - data[["x1", "x2"]] @ slopes, n=1)
    means = adjusted.groupby(INDEX, as_index=False).agg({"y": "mean", "d": "max", "n": "sum"})
    assert res.att == pytest.approx(fit(means, "y ~ d", method="sdid", agg_weights="n").att)


def test_hold_out_tests_hide_rows_and_may_pick_some():
    data = make_survey(20, seed=4)
    res = survey(data, nboots=60)
    hidden = res.cells["onset"].between(-1, 0).fillna(False).to_numpy(bool)
    effect = least_squares(two_way_design(data), data["y"], (data["d"] == 0) & ~hidden)
    assert res.placebo_test(2).estimate == pytest.approx(effect[hidden].mean())
    women = res.placebo_test(2, where=data["sex"] == 1)
    assert women.estimate == pytest.approx(effect[hidden & (data["sex"] == 1)].mean())
    assert res.pretrend_test(2).df_denom < 10  # units, and not rows


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_weights_of_the_two_way_regression_are_on_the_rows(weights):
    data = make_survey(seed=5)
    res = survey(data, weights=weights)
    model = smf.wls("y ~ d + x1 + x2 + C(unit) + C(time)", data, weights=data.get(weights, 1.0))
    model.fit()
    with pytest.raises(PanelError, match="one row for each unit and period"):
        res.twfe()
    on_treated = pd.Series(model.pinv_wexog[model.exog_names.index("d")], data.index)
    on_treated *= np.sqrt(data.get(weights, 1.0))
    np.testing.assert_allclose(res.twfe_weights().weights, on_treated[data["d"] == 1], atol=1e-12)


def test_the_order_of_the_rows_changes_no_draw():
    data = make_survey(sizes=(3, 11)).eval("y = 1 * (y > 0)")
    first, second = (survey(one, "y ~ d + sex", nboots=30) for one in (data, data[::-1]))
    np.testing.assert_allclose(first.bse, second.bse)


def test_one_row_to_a_cell_is_a_panel():
    data = make_panel()
    for options in (*MODELS.values(), {"vartype": "parametric", "nboots": 20}):
        assert survey(data, **options).to_frame().equals(fit(data, **options).to_frame())


def test_every_row_is_kept_or_accounted_for():
    data = make_survey().sort_index()
    data.loc[data.index[:4], "x1"] = np.nan
    data.loc[data.index[10:13], "w"] = 0
    data.loc[data["unit"] == 5, "d"] = 1
    with pytest.warns(panelcf.DroppedDataWarning, match="Zero weight: 3 rows"):
        res = fit(data, cross_sections=True, weights="w")
    assert res.dropped["reason"].value_counts().tolist() == [(data["unit"] == 5).sum(), 4, 3]
    assert res.nobs + len(res.dropped) == len(data)
    assert res.att == pytest.approx(survey(data.drop(res.dropped.index), weights="w").att)


@pytest.mark.parametrize("options", [{}, {"fit_weights": "usual"}])
def test_only_the_rows_with_a_category_of_their_own_are_not_imputed(options):
    data = make_survey(sizes=(4, 6))
    odd = (data["d"] == 1) & ~data.duplicated(INDEX)
    data = data.assign(kind=np.where(odd, "odd", "usual"), y=data["y"] + 9 * odd, usual=1 - odd)
    res = survey(data, "y ~ d + x1 + kind", **options)
    assert res.dropped.index.equals(data.index[odd])
    assert set(res.dropped["reason"]) == {"counterfactual is not identified"}
    assert res.att == pytest.approx(survey(data[~odd], "y ~ d + x1").att)


@pytest.mark.parametrize("seed", range(3))
def test_a_category_with_no_weight_in_the_fit_leaves_no_rounding_error_to_fit(seed):
    data = make_survey(sizes=(2, 7))
    odd = np.random.default_rng(seed).random(len(data)) < 0.1
    data = data.assign(odd=1 * odd, w=data["w"] * ~odd)
    res = survey(data, "y ~ d + x1 + odd", fit_weights="w")
    assert res.att == pytest.approx(survey(data[~odd], "y ~ d + x1", fit_weights="w").att)


def test_rows_without_weight_in_the_fit_are_no_degrees_of_freedom():
    data = make_survey(sizes=(4, 6))
    first = ~data.duplicated(INDEX)
    res = survey(data.assign(w=1 - first), fit_weights="w")
    assert res.df_resid == survey(data[~first]).df_resid


def test_the_conformal_test_is_about_the_weighted_average():
    data = make_survey(10, 30, factors=0, treated=0, sizes=(20, 30))
    data["d"] = 1 * ((data["unit"] < 3) & (data["time"] >= 2027))
    data = data.assign(y=data["y"] + 10 * data["d"] * data["sex"], v=data["sex"] + 0.01)
    test = quietly(survey(data, agg_weights="v").conformal_test)
    assert test.conf_int()[0] < test.estimate < test.conf_int()[1] < test.estimate + 2


@pytest.mark.usefixtures("rough_figures")
def test_every_plot_and_the_report(tmp_path):
    data = make_survey(24, 12, reversals=True)
    res = survey(data, nboots=40)
    for kind in ("gap", "exit", "cumulative", "calendar", "box", "counterfactual", "status"):
        assert len(quietly(res.plot_data, kind))
    assert quietly(res.plot_data, "hte", covariate="x1")["count"].sum() == data["d"].sum()
    means = panelcf.panelview_data(FORMULA, data, INDEX, "outcome", cross_sections=True)
    np.testing.assert_allclose(means["outcome"].sort_index(), data.groupby(INDEX)["y"].mean())
    quietly(res.report, tmp_path / "page.html")
    assert "cross_sections=True" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d", {"cross_sections": False}, "pass cross_sections=True"),
        ("y ~ d:sex", {}, "make the column that says who is eligible part of the unit"),
        ("y ~ d | sex", {}, r'as "\+ C\(sex\)" before'),
        ("y ~ d | time[x1]", {}, "as an interaction"),
        ("y ~ d + lag(x1)", {}, "does not follow those over time"),
        ("y ~ d", {"cluster": "sex", "vartype": "analytic"}, "cluster by the unit"),
        ("y ~ d", {"vartype": "parametric"}, "in repeated cross-sections"),
        ("y ~ d", {"cross_sections": "yes"}, "True or False"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(PanelError, match=message):
        fit(make_survey(), formula, **{"cross_sections": True} | options)


@pytest.mark.parametrize("force", ["two-way", "time"])
def test_respondents_taken_for_units_are_recognised(force):
    data = make_survey()
    with pytest.raises(PanelError, match="cross_sections=True"):
        fit(data.assign(unit=range(len(data))), "y ~ d", force=force)
