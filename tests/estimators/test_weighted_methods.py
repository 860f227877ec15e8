"""SDID, TROP and their mean, put through everything that a result offers."""

import json
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import FORMULA, INDEX, fit, make_panel, quietly

from panelcf import CV, PanelError, backtest, compare
from panelcf.cli import main
from panelcf.diagnostics.placebo_carryover import placebo_test

pytestmark = pytest.mark.usefixtures("narrow_trop")

METHODS = ["sdid", "trop", "auto"]
TWO_FOLDS = CV("placebo", folds=2)


def quick(method):
    """Return the options of a rough fit, for tests that are not about tuning or precision."""
    return {"method": method, "tol": 1e-3} | ({} if method == "sdid" else {"cv": TWO_FOLDS})


@pytest.fixture(scope="module")
def data():
    data = make_panel(44, 12, factors=1, treated=14)
    data["d"] = (data["unit"] < 14) & (data["time"] >= 2008 + data["unit"] % 2)
    walk = np.random.default_rng(0).normal(size=(44, 12)).cumsum(axis=1).ravel()
    return data.eval("y = x1 - 0.5 * x2 + z * (time - 2000) / 4 + 5 * d").assign(
        y=lambda f: f["y"] + 0.5 * walk + 50
    )


@pytest.fixture(scope="module", params=METHODS)
def res(request, data):
    return fit(data, nboots=20, **quick(request.param))


def test_cells_and_averages(res, data):
    cells = res.cells
    assert cells["counterfactual"].notna().all()
    assert cells["effect"][data["d"]].mean() == pytest.approx(res.att)
    assert abs(res.att - 5) < 3 * res.bse["d"] < 2
    np.testing.assert_allclose(res.params[1:], [1, -0.5], atol=0.15)
    averages = res.dynamic(), res.effects("cohort"), res.effects(scale="log"), res.aitc()
    assert all((one.bse > 0).all() for one in averages)
    assert "nan" not in str(res).lower()
    assert str(pickle.loads(pickle.dumps(res))) == str(res)


def test_the_tests_pass_a_sound_design_and_see_an_early_effect(res, data):
    assert res.placebo_test().pvalue > 0.05
    assert quietly(res.pretrend_test, 3).f_pvalue > 0.05
    assert res.sensitivity(periods=1).se > 0
    assert res.permutation_test(19).pvalue == 0.05
    early = data.assign(y=data["y"] + 3 * res.cells["onset"].isin([-1, 0]))
    wrong = fit(early, nboots=20, **quick(res.method))
    assert wrong.placebo_test(2).pvalue < 0.001
    assert quietly(wrong.pretrend_test, 3).f_pvalue < 0.01


@pytest.mark.usefixtures("rough_figures")
def test_plots_tables_and_the_report(res, data, tmp_path):
    own = "weights" if res.method == "sdid" else "cv"
    for kind in ("gap", "cumulative", "calendar", "box", "counterfactual", "status", own):
        assert res.plot(kind, Figure().subplots()).has_data()
    models = {"FEct": fit(data), "other": res}
    assert f"{res.att:.3f}" in str(compare(models, digits=3))
    scores = backtest(models, folds=3)
    assert scores.preferred == "other"
    res.report(
        tmp_path / "report.html",
        diagnostics=False,
        backtest=scores,
        robustness=res.method == "sdid",
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ("synthetic control" in page) == (res.method == "sdid")


@pytest.mark.parametrize("vartype", ["jackknife", "parametric"])
def test_other_standard_errors_agree(res, data, vartype):
    draws = {"nboots": 40} if vartype == "parametric" else {}
    other = fit(data, vartype=vartype, **draws, **quick(res.method))
    assert 0.5 < other.bse["d"] / res.bse["d"] < 2


@pytest.mark.parametrize("method", METHODS)
def test_the_command(data, method, tmp_path, capsys):
    data = data.query("10 <= unit < 26 and 2003 < time < 2010")
    res = quietly(fit, data, method=method)
    data.to_csv(file := tmp_path / "panel.csv", index=False)
    flags = ["--method", method, "--no-se", "--backtest", "fe", "--json"]
    assert main([str(file), FORMULA, "--index", *INDEX, *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["method"], found["att"]["estimate"]) == (method, pytest.approx(res.att))


def test_what_needs_another_kind_of_model_is_refused(res):
    with pytest.raises(PanelError, match="treats all periods alike"):
        res.conformal_test()
    with pytest.raises(PanelError, match="donor weights"):
        res.permutation_test(across="time")
    with pytest.raises(PanelError, match="no factors"):
        res.plot_data("factors")
    if res.method != "sdid":
        with pytest.raises(PanelError, match='only for method="sc", "asc", "sdid"'):
            res.plot_data("weights")
        with pytest.raises(PanelError, match="implies no fixed weights"):
            res.implied_weights()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "option", [{"r": 2}, {"lam": 0.1}, {"ridge": 1}, {"vartype": "analytic"}, {"cv": CV("rolling")}]
)
def test_options_of_other_methods_are_refused(data, method, option):
    with pytest.raises(PanelError, match=next(iter(option))):
        fit(data, method=method, **option)


@pytest.mark.parametrize("method", ["trop", "auto"])
def test_the_options_that_they_take_change_the_fit(method):
    data = make_panel(20, 8).eval("d = (unit < 6) & (time >= 2006)")
    options = quick(method)
    base = fit(data, **options)
    for option in ({"force": "time"}, {"fit_weights": "w"}, {"agg_weights": "w"}):
        assert fit(data, **options, **option).att != pytest.approx(base.att)
    for cv in (CV("placebo", folds=3), CV("placebo", folds=2, criterion="gmspe")):
        assert not np.allclose(
            fit(data, **options | {"cv": cv}).cv_table["score"], base.cv_table["score"]
        )


@pytest.mark.parametrize("method", METHODS)
def test_a_panel_without_noise_is_imputed_exactly(data, method):
    exact = data.eval("y = x1 + z + time + 5 * d")
    np.testing.assert_allclose(
        fit(exact, method=method, cv=quick(method).get("cv")).params, [5, 1, 0], atol=1e-6
    )


@pytest.mark.parametrize("method", METHODS)
def test_units_whose_treated_periods_are_dropped_are_still_tested(data, method):
    late = data["unit"].between(6, 13)
    data = data.assign(d=data["d"] & (~late | (data["time"] >= 2010)))
    kept = (data["unit"] < 14) | (data["time"] < 2010)
    res = quietly(fit, data[kept], nboots=30, **quick(method))
    assert (res.dynamic().bse > 0).all()
    before = res.placebo_test(1)
    moved = data.assign(y=data["y"] + 10 * (late & (data["time"] == 2009)))[kept]
    # The same model, so that only the hidden outcomes differ.
    other = quietly(fit, moved, nboots=30, min_t0=1)._fit
    other.estimator, other.options = res._fit.estimator, res._fit.options
    after = placebo_test(other, 1, None, None, "level")
    assert after.estimate - before.estimate == pytest.approx(10 * 8 / 14)
    assert after.se > 3 * before.se


def test_auto_has_no_sdid_where_every_unit_adopts(data):
    res = quietly(fit, data.eval("d = d | (time >= 2011)"), **quick("auto"))
    assert "sdid" not in set(res.cv_table["method"])
    assert any("never-treated units, and there is none" in note for note in res.notes)


def test_carryover_is_seen_through_gaps_weights_and_absorbed_effects():
    data = make_panel(30, 9, reversals=True, missing=0.05, factors=1)
    data["y"] += 3 * (fit(data).cells["exit"] == 1).fillna(False)
    options = quick("trop") | {"weights": "w"}
    res = quietly(fit, data, f"{FORMULA} | region^time", nboots=15, **options)
    assert quietly(res.carryover_test, 1).estimate == pytest.approx(3, abs=0.7)
    assert quietly(fit, data, carryover_rm=1, **options).att == pytest.approx(2, abs=0.5)
