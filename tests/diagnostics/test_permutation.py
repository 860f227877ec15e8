"""The permutation test, and the conformal test, which permutes residuals."""

from itertools import permutations

import numpy as np
import pytest
from support import MODELS, fit, least_squares, make_panel, quietly, two_way_design

from panelcf import InferenceWarning, PanelError


def one_treated(n=12, t=24, effect=0, **options):
    data = make_panel(n, t, treated=0, **options).eval(
        f"d = 1 * ((unit == 0) & (time >= {1996 + t}))"
    )
    return data.eval(f"y = y + {effect} * d")


def test_few_assignments_are_each_fitted_once():
    data = one_treated(8)
    placebos = [fit(data.eval(f"d = 1 * ((unit == {u}) & (time >= 2020))")).att for u in range(8)]
    test = fit(data).permutation_test(8)
    np.testing.assert_allclose(np.sort(test.draws), np.sort(placebos[1:]), atol=1e-8)
    assert test.pvalue == np.mean(np.abs(placebos) >= abs(placebos[0]))
    assert test.exhaustive
    assert fit(data, seed=1).permutation_test().pvalue == test.pvalue
    sampled = fit(data).permutation_test(7)
    assert not sampled.exhaustive
    assert np.isclose(sampled.draws[:, None], placebos).any(axis=1).all()


def test_staggered_assignments_are_all_the_distinct_orders():
    data, starts = make_panel(5), (2008, 2008, 2010, 2099, 2099)
    each = [
        fit(data.assign(d=data["time"] >= np.array(order)[data["unit"]])).att
        for order in set(permutations(starts))
    ]
    test = fit(data.assign(d=data["time"] >= np.array(starts)[data["unit"]])).permutation_test()
    np.testing.assert_allclose(np.sort(test.placebos["att"]), np.sort(each), atol=1e-8)


def test_time_blocks_move_whole():
    data = one_treated(8, 13)
    starts = [2001, 2005, 2009]
    moved = [fit(data.eval(f"d = 1 * ((unit == 0) & ({s} <= time < {s + 4}))")).att for s in starts]
    draws = fit(data).permutation_test(40, across="time", block=4).draws
    np.testing.assert_allclose(np.sort(draws), np.sort(moved[:2]), atol=1e-8)


def test_clusters_swap_paths_together():
    data = make_panel(8).eval("d = 1 * ((pair == 0) & (time > 2008))")
    assert len(fit(data, cluster="pair").permutation_test(60).draws) == 3
    with pytest.raises(PanelError, match='differs within "region"'):
        fit(data, cluster="region").permutation_test()


@pytest.mark.parametrize("model", MODELS)
def test_a_clear_effect_has_the_smallest_p_value(model):
    data = make_panel(missing=0.03).eval("y = y + 3 * d")
    test = quietly(fit(data, **MODELS[model]).permutation_test, 19)
    assert test.pvalue <= 0.1 if model == "ife" else test.pvalue == 0.05
    assert "Permutation Test" in str(test)


@pytest.mark.parametrize("statistic", ["mean", "abs"])
@pytest.mark.parametrize("null", [0, 0.4])
def test_the_conformal_p_value_by_hand(statistic, null):
    data = one_treated(factors=0)
    residuals = least_squares(two_way_design(data), data["y"] - null * data["d"], data["y"].notna())
    shifts = np.array([np.roll(residuals[:24], k)[-4:] for k in range(24)])
    sizes = np.abs(shifts.mean(axis=1)) if statistic == "mean" else np.abs(shifts).mean(axis=1)
    test = fit(data).conformal_test(null, statistic=statistic)
    assert test.pvalue == pytest.approx(np.mean(sizes >= sizes[0]))


@pytest.mark.parametrize("permutations", ["moving", "iid"])
def test_the_interval_is_what_the_test_accepts(permutations):
    res = fit(one_treated(effect=3, factors=0))
    test = res.conformal_test(permutations=permutations)
    low, high = test.conf_int()
    assert 0 < low < 3 < high
    inside, outside = (
        [test._joint.pvalue(null) for null in (low + step, high - step)] for step in (1e-4, -1e-4)
    )
    assert min(inside) > 0.05 >= max(outside)
    assert test.to_frame().loc["conformal", "ci_low"] == low


def test_each_period_by_itself():
    data = one_treated(30, effect=6).query("time < 2022")
    res = fit(data, method="gsynth", r=2)
    table = quietly(res.conformal_test).by_period(0.1)
    np.testing.assert_allclose(table["estimate"], res.effects(by="time").params)
    np.testing.assert_allclose(table["pvalue"], 1 / 21)
    assert ((table["ci_low"] < table["estimate"]) & (table["estimate"] < table["ci_high"])).all()
    assert table["ci_low"].min() > 3


def test_too_few_periods_give_an_unbounded_interval():
    with pytest.warns(InferenceWarning, match="cannot fall below 0.100"):
        assert fit(one_treated(t=10)).conformal_test().conf_int() == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("data", "message"),
    [(make_panel(), "same period"), (one_treated().drop(3), "observed.* in every period")],
)
def test_designs_that_conformal_inference_does_not_cover(data, message):
    with pytest.raises(PanelError, match=message):
        fit(data).conformal_test()


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ d | unit[time]", {}), ("y ~ d", {"method": "ife", "r": 1})]
)
def test_time_is_not_permuted_where_periods_differ_in_leverage(formula, options):
    with pytest.raises(PanelError, match="not exchangeable"):
        fit(one_treated(), formula, **options).permutation_test(9, across="time")


def test_conformal_caveats():
    with pytest.warns(InferenceWarning, match="rejects too often"):
        fit(one_treated(), method="mc", lam=0.02).conformal_test(statistic="abs")
    test = fit(one_treated(factors=0), cluster="pair").conformal_test()
    assert "dependence within clusters" in test.notes[0]
    with pytest.warns(InferenceWarning, match="cannot fall below 0.048"):
        assert np.isinf(test.by_period(0.01)["ci_low"]).all()


def test_a_window_of_half_the_periods_ties_with_its_complement():
    data = one_treated(factors=0).eval("d = 1 * ((unit == 0) & (time >= 2012))")
    with pytest.warns(InferenceWarning, match="cannot fall below 0.083"):
        assert fit(data).conformal_test(100).pvalue == pytest.approx(2 / 24)
