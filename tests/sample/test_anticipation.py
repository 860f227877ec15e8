"""Periods before onset that stay out of the fit, and units that need no untreated period."""

import numpy as np
import pandas as pd
import pytest
from support import (
    MODELS,
    block,
    dummies,
    fit,
    least_squares,
    make_panel,
    quietly,
    resample,
    two_way_design,
)

from panelcf import PanelError, PanelWarning


def onset_of(data):
    return fit(data).cells["onset"].to_numpy(float, na_value=np.nan)


def anticipating(data, k):
    """Return the data with an effect of 5 in the k periods before each onset."""
    onset = onset_of(data)
    return data.assign(y=data["y"] + 5 * ((onset > -k) & (onset <= 0)))


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_least_squares_without_those_rows(seed, k):
    data = make_panel(seed=seed, reversals=seed > 0, missing=0.05 * (seed > 1))
    res, onset = fit(data, anticipation=k, weights="w", nboots=50), onset_of(data)
    fitted = (data["d"] == 0) & ~(onset > -k)
    effect = least_squares(two_way_design(data), data["y"], fitted, data["w"])

    def mean(values, rows):
        return np.average(values[rows], weights=data["w"][rows])

    assert res.att == pytest.approx(mean(effect, data["d"] == 1))
    assert res.dynamic().params[0] == pytest.approx(mean(effect, onset == 0))
    hidden = (onset <= -k) & (onset > -k - 2)
    effect = least_squares(two_way_design(data), data["y"], fitted & ~hidden, data["w"])
    assert res.placebo_test(2).periods == (-k - 1, -k)
    assert res.placebo_test(2).estimate == pytest.approx(mean(effect, hidden))
    assert quietly(res.pretrend_test, 2).periods == (-k - 1, -k)


@pytest.mark.parametrize("method", [*MODELS, "sdid"])
def test_no_method_or_test_sees_those_outcomes(method):
    data, options = make_panel(factors=1), MODELS.get(method, {"method": method})
    options = options | {"anticipation": 2, "min_t0": 3, "vartype": "jackknife"}
    plain, moved = (quietly(fit, one, **options) for one in (data, anticipating(data, 2)))
    np.testing.assert_allclose(moved.to_frame(), plain.to_frame(), atol=1e-5)
    shift = moved.dynamic().params - plain.dynamic().params
    np.testing.assert_allclose(shift, 5 * shift.index.isin([-1, 0]), atol=1e-5)
    first, second = (quietly(res.placebo_test, 1) for res in (plain, moved))
    assert second.estimate == pytest.approx(first.estimate, abs=1e-5)


@pytest.mark.parametrize("restriction", ["relative", "smooth"])
def test_sensitivity_is_that_of_an_earlier_onset(restriction):
    data = anticipating(make_panel(80, 16, factors=0), 2)
    early = data.assign(d=1 * (onset_of(data) > -2))
    ours = fit(data, anticipation=2, vartype="analytic").sensitivity(restriction, [0, 1], 3, (1, 2))
    theirs = fit(early, vartype="analytic").sensitivity(restriction, [0, 1], 3, (3, 4))
    np.testing.assert_allclose(ours.to_frame(), theirs.to_frame(), rtol=1e-6)
    assert ours.weights.index.tolist() == [-1, 0, 1, 2]
    assert ours.by_period()["period"].unique().tolist() == [-1, 0, 1, 2]


def test_the_conformal_and_permutation_tests_leave_them_out():
    data = block(3, 15)
    res = fit(anticipating(data, 2), anticipation=2)
    rest = fit(data[~data["time"].isin([2006, 2007])])
    assert quietly(res.conformal_test).pvalue == quietly(rest.conformal_test).pvalue
    plain = fit(data, anticipation=2)
    assert res.permutation_test(19).estimate == pytest.approx(plain.att)


def test_they_are_no_part_of_a_carryover_test():
    data = make_panel(60, 14, factors=0, treated=0)
    data["d"] = 1 * ((data["unit"] < 30) & data["time"].isin([2005, 2006, 2010, 2011]))
    res = fit(anticipating(data, 2), anticipation=2, nboots=50)
    times = res.cells.query("2007 <= time <= 2009 and unit < 30")
    assert res.dynamic("exit").count[2] == 30 < len(times)
    assert abs(res.carryover_test(3).estimate) < 0.3


@pytest.mark.parametrize("term", ["I(time >= start)", "I(relative >= 0)"])
def test_an_onset_just_after_the_data_is_anticipated_too(term):
    data = make_panel(factors=0)
    data["start"] = np.array([2008, 2014, 2015, 2016, np.nan])[data["unit"] % 5]
    data = data.eval("relative = time - start")
    res = quietly(fit, data, f"y ~ {term} + x1 + x2", anticipation=2)
    effect = least_squares(two_way_design(data), data["y"], ~(data["relative"] >= -2))
    assert res.att == pytest.approx(effect[data["relative"] >= 0].mean())


def test_a_later_onset_is_seen_beside_a_code_for_never_or_else_is_warned_of():
    data = make_panel(factors=0).eval("time = time - 1999")
    data["start"] = np.array([8, 15, 0, 9])[data["unit"] % 4]
    res = quietly(fit, data, "y ~ I(time >= start)", anticipation=1)
    assert res.n_periods == 13  # in the last, the only untreated units anticipate
    months = data.assign(time=pd.date_range("2019-12-01", periods=15, freq="MS")[data["time"]])
    months["start"] = pd.to_datetime(["2020-08-01", "2021-03-01", None])[data["unit"] % 3]
    with pytest.warns(PanelWarning, match="cannot detect an onset after the last period"):
        fit(months, "y ~ I(time >= start)", anticipation=1)


def test_the_tables_and_plots_show_them():
    res = fit(make_panel(), anticipation=2, nboots=50)
    assert "periods -1 to 0 are anticipation effects" in " ".join(str(res.dynamic()).split())
    assert "Estimates up to -2 are" in " ".join(str(res).split())
    assert (res.plot_data("status") == "anticipation").to_numpy().sum() == 30
    assert "Anticipation" in [text.get_text() for text in res.plot().get_legend().get_texts()]
    with pytest.raises(PanelError, match="must end by -2"):
        res.pretrend_test((-3, 0))
    with pytest.raises(PanelError, match="excluded by anticipation=13"):
        fit(make_panel(), anticipation=13)


def late_entrants():
    data = make_panel(36, factors=0)
    return data[(data["unit"] > 5) | (data["d"] == 1)]


@pytest.mark.parametrize("formula", ["y ~ d + x1", "y ~ d + x1 | region"])
@pytest.mark.parametrize("vartype", ["bootstrap", "jackknife", "analytic", "bjs", "parametric"])
def test_units_need_no_untreated_period_without_effects_of_their_own(formula, vartype):
    data = late_entrants()
    draws = {"nboots": 30} if vartype in ("bootstrap", "parametric") else {}
    res = quietly(fit, data, formula, force="time", min_t0=0, vartype=vartype, **draws)
    design = two_way_design(data, ["x1"], "time")
    design = np.hstack([design, dummies(data["region"])]) if "|" in formula else design
    effect = least_squares(design, data["y"], data["d"] == 0)
    assert res.nobs == len(data)
    assert res.att == pytest.approx(effect[data["d"] == 1].mean())
    assert 0.05 < res.bse.iloc[0] < 1
    if vartype == "bootstrap":
        again = fit(resample(data, res, 0), formula, force="time", min_t0=0)
        assert res.effects().draws.iloc[0, 0] == pytest.approx(again.att)
        assert quietly(res.diagnose).tests


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d", {}),
        ("y ~ d | unit", {"force": "time"}),
        ("y ~ d | unit[[time]]", {"force": "time"}),
        ("y ~ d", {"force": "time", "method": "mc"}),
    ],
)
def test_any_coefficient_of_a_unit_needs_one(formula, options):
    with pytest.raises(PanelError, match="min_t0 must be at least 1"):
        fit(late_entrants(), formula, min_t0=0, **options)
