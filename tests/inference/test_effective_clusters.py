import numpy as np
import pytest
from support import block, fit, make_panel, quietly

from panelcf import InferenceWarning, compare

VARTYPES = ["bootstrap", "jackknife", "analytic"]


@pytest.mark.parametrize("vartype", VARTYPES)
def test_one_control_gives_no_standard_error(vartype):
    with pytest.warns(InferenceWarning, match="one untreated cluster"):
        res = fit(block(30, 1), vartype=vartype)
    assert res.bse.isna().tolist() == [True, False, False]
    study = res.dynamic().bse
    assert study.isna().tolist() == (study.index >= 1).tolist()


@pytest.mark.parametrize("vartype", VARTYPES)
def test_few_controls_are_warned_about_unless_the_model_compares_with_none(vartype):
    with pytest.warns(InferenceWarning, match="only 3 untreated clusters"):
        fit(block(30, 3), vartype=vartype)
    with pytest.warns(InferenceWarning, match="only 9 untreated.*too narrow. Leave use_t"):
        fit(block(30, 9), vartype=vartype, use_t=False)
    assert fit(block(30, 3), vartype=vartype, force="unit").bse.notna().all()
    assert fit(block(4, 4), vartype=vartype).bse.notna().all()


def test_controls_are_counted_in_clusters_and_period_by_period():
    data = block(30, 20)
    with pytest.warns(InferenceWarning, match="only 2 untreated clusters"):
        fit(
            data.assign(c=data["unit"].clip(upper=30 + data["unit"] % 2)),
            cluster="c",
            vartype="analytic",
        )
    gone = (data["unit"] > 30) & (data["time"] > 2010)
    # Half the treated cells have 20 controls and half have one: 1 / (0.5 / 20 + 0.5 / 1).
    with pytest.warns(InferenceWarning, match="untreated clusters .* is only 1.9"):
        fit(data[~gone], vartype="analytic")


def test_concentrated_weights_count_as_few_clusters():
    data = block(20, 20)
    data["w"] = np.where(data["unit"] == 0, 57.0, 1.0)
    # (57 + 19)^2 / (57^2 + 19)
    with pytest.warns(
        InferenceWarning, match=r" treated .* only 1.8.*\(without weights in the fit\)"
    ):
        fit(data, weights="w", vartype="analytic")


def test_thin_subgroups_are_warned_about_and_thin_event_times_noted():
    res = fit(make_panel(60), vartype="analytic")
    assert res.effects(by=res.cells["unit"] % 2).bse.notna().all()
    with pytest.warns(InferenceWarning, match="only 3 treated clusters for this average"):
        res.effects(where=lambda cells: cells["unit"] < 3)
    with pytest.warns(InferenceWarning, match="1 of these 2 estimates"):
        res.effects(by=res.cells["unit"] < 3)
    res = fit(make_panel(24), vartype="analytic")
    for over_time in (res.dynamic(), res.effects(by="cohort")):
        assert "too few treated or untreated clusters" in str(over_time)


def test_a_table_carries_the_warning():
    few, many = (quietly(fit, block(n, 20), vartype="analytic") for n in (3, 20))
    text = " ".join(str(compare({"A": few, "B": many})).split())
    assert ". A: too few clusters for a reliable standard error." in text


def test_the_advice_fits_the_design():
    with pytest.warns(InferenceWarning) as caught:
        fit(block(3, 6), vartype="analytic")
    assert str(caught[0].message).endswith("approximate. Use res.conformal_test().")


@pytest.mark.parametrize("vartype", VARTYPES)
def test_a_slope_from_one_cluster_has_no_standard_error(vartype):
    data = block(20, 20).eval("lone = x1 + (unit == 30) * w").eval("some = (unit > 36) * w")
    res = fit(data, "y ~ d + x2 + x1 + lone + some", vartype=vartype, use_t=False)
    assert res.bse.isna().tolist() == [False, False, True, True, False]
    assert '"x1", "lone" are estimated from about one effective cluster' in res.notes[0]
    assert '"some" are estimated from fewer than 5 effective clusters' in " ".join(res.notes)


def test_the_pretrend_f_test_keeps_its_size_when_few_units_have_many_spells():
    data = make_panel(32, 64, factors=0)
    data["d"] = 1 * ((data["unit"] < 12) & (data["time"] % 8 == 7))
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(100):
        res = fit(data.assign(y=rng.normal(size=len(data))), "y ~ d", vartype="analytic")
        test = quietly(res.pretrend_test, 6, loo=False)
        pvalues.append(test.f_pvalue)
    assert (test.df_num, test.df_denom, test.effects.count.max()) == (6, 12 - 6, 96)
    assert np.mean(np.array(pvalues) < 0.05) <= 0.12


def test_the_summary_takes_a_level():
    res = fit(make_panel(60), vartype="analytic")
    for result in (res, res.dynamic().select([1])):
        text = str(result.summary(alpha=0.1))
        assert "0.95]" in text
        assert f"{result.conf_int(0.1).iloc[0, 0]:.3f}"[:-1] in text


def test_controls_are_counted_within_absorbed_effects():
    data = block(20, 20).eval("near = unit <= 20").eval("nearer = unit <= 22")
    with pytest.warns(InferenceWarning, match="one untreated cluster"):
        assert np.isnan(fit(data, "y ~ d | near^time", vartype="analytic").bse["d"])
    with pytest.warns(InferenceWarning, match="only 3 untreated clusters"):
        fit(data, "y ~ d | region + nearer^time", vartype="analytic")


def test_too_few_draws_for_the_pretrend_test_are_named():
    with pytest.warns(InferenceWarning) as caught:
        fit(block(20, 20), nboots=5).pretrend_test(7)
    assert "Raise nboots to 70" in str(caught[0].message)
    assert "The replications support a test of only 4" in str(caught[1].message)
