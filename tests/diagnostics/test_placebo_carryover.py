import numpy as np
import pytest
from scipy import stats
from support import MODELS, fit, make_panel, quietly

from panelcf import InferenceWarning, PanelError, robust_intervals

DATA = make_panel(60, 18, reversals=True, missing=0.03)


def literal(data, hidden, **options):
    """The mean effect on the hidden rows, when they are simply called treated."""
    hidden = hidden.fillna(False).astype(bool).reindex(data.index, fill_value=False)
    return quietly(fit, data.assign(d=data["d"] | hidden), **options).effects(where=hidden)


@pytest.mark.parametrize("model", MODELS)
def test_the_tests_really_refit(model):
    options = MODELS[model] | {"weights": "w", "cluster": "pair", "vartype": "jackknife"}
    res = fit(DATA, **options)
    onset, leave = res.cells["onset"], res.cells["exit"]
    for test, hidden in (
        (res.placebo_test(3), onset.between(-2, 0)),
        (res.carryover_test(2), leave.between(1, 2)),
    ):
        expected = literal(DATA, hidden, **options).to_frame()
        np.testing.assert_allclose(test.to_frame()[expected.columns], expected, atol=1e-5)
    one = literal(DATA, onset == -1, **options).to_frame()
    np.testing.assert_allclose(res.pretrend_test(2).effects.to_frame()[:1], one, atol=1e-5)


def test_hidden_outcomes_cannot_reach_the_refit():
    res = fit(DATA, method="ife", r=2)
    shifted = DATA.assign(y=DATA["y"] + 7 * res.cells["onset"].between(-2, 0).fillna(False))
    moved = quietly(fit, shifted, method="ife", r=2).placebo_test()
    assert moved.estimate == pytest.approx(res.placebo_test().estimate + 7, abs=1e-6)
    assert moved.effects.params[1] == pytest.approx(res.placebo_test().effects.params[1], abs=1e-6)


def test_carryover_takes_the_periods_after_those_removed():
    res = fit(DATA, carryover_rm=1)
    test, leave = res.carryover_test(2), res.cells["exit"]
    expected = fit(DATA.assign(d=DATA["d"] | leave.between(1, 3).fillna(False)))
    assert test.periods == (2, 3)
    assert test.estimate == pytest.approx(expected.resid[leave.between(2, 3).fillna(False)].mean())


def test_the_tost_and_its_default_threshold():
    res = fit(DATA, nboots=100)
    residuals = res.resid[DATA["d"] == 0]
    sigma = np.sqrt((residuals**2).sum() / (len(residuals) - 60 - 18 + 1 - 2))
    for other in (res, fit(DATA, method="ife", r=2), fit(DATA, force="unit")):
        assert other.placebo_test().threshold == pytest.approx(0.36 * sigma)
    test = res.placebo_test(threshold=(-0.3, 0.8))
    z = min(test.estimate + 0.3, 0.8 - test.estimate) / test.se
    assert test.tost_pvalue == pytest.approx(stats.t.sf(z, test.df_inference))
    assert test.threshold == (-0.3, 0.8)
    edge = max(map(abs, test.conf_int(0.1)))
    assert res.placebo_test(threshold=edge).tost_pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("loo", [True, False])
def test_the_pretrend_statistics(loo):
    res = fit(DATA, nboots=300)
    test = res.pretrend_test((-4, -1), loo=loo, kappa=0.5)
    d, n = test.effects.params, test.effects.count.max()
    f = (n - 4) / ((n - 1) * 4) * d @ np.linalg.solve(test.effects.draws.cov(), d)
    assert (test.periods, test.df_num, test.df_denom) == ((-4, -3, -2, -1), 4, n - 4)
    assert test.fvalue == pytest.approx(f)
    assert test.f_pvalue == pytest.approx(stats.f.sf(f, 4, n - 4))
    assert test.equiv_f_pvalue == pytest.approx(stats.ncf.cdf(f, 4, n - 4, n * 0.25))
    assert test.min_range == pytest.approx(test.effects.conf_int(0.1).abs().max(axis=None))
    assert res.pretrend_test((-4, -1), loo, test.min_range).tost_pvalue == pytest.approx(0.05)
    assert np.allclose(d, res.dynamic().params.loc[-4:-1]) != loo


def test_refits_share_their_draws_even_when_they_lose_units():
    data = make_panel(200, 14, factors=0).eval("y = y + z * time / 3")
    boot, analytic = (
        fit(data, min_t0=8, **kind).pretrend_test(3)
        for kind in ({"nboots": 2000}, {"vartype": "analytic"})
    )
    assert "from a refit" in boot.notes[0]
    np.testing.assert_allclose(boot.effects.cov_params(), analytic.effects.cov_params(), rtol=0.15)


def test_the_default_window():
    res = fit(DATA, nboots=200)
    count = res.dynamic().count
    expected = count[count >= 0.6 * count.max()].loc[:0].index.tolist()
    assert list(res.pretrend_test(proportion=0.6).periods) == expected
    block = make_panel(60).eval("d = 1 * ((unit < 30) & (time > 2005))")
    assert fit(block, nboots=50).pretrend_test().periods == (-4, -3, -2, -1, 0)


def test_a_window_too_wide_for_the_treated_units_narrows():
    res = quietly(fit, make_panel(30, 30, treated=4), vartype="jackknife")
    with pytest.warns(InferenceWarning) as caught:
        test = res.pretrend_test(10)
    assert "narrowed to periods -2 to 0" in str(caught[0].message)
    assert np.isfinite([test.fvalue, test.f_pvalue, test.equiv_f_pvalue, test.min_range]).all()


def test_clusters_set_the_degrees_of_freedom():
    paper, ours = (fit(DATA, vartype="analytic", cluster="pair", use_t=t) for t in (False, True))
    assert 10 < ours.pretrend_test(3).df_denom <= paper.pretrend_test(3).df_denom == 15 - 3


def test_verdicts_and_next_steps():
    data = make_panel(200, 18, reversals=True, factors=0)
    cells = fit(data).cells
    clean = fit(data, vartype="analytic")
    assert set(clean.diagnose(threshold=0.3).to_frame()["status"]) == {"passes"}
    assert clean.diagnose().next_steps == ()
    vague = clean.placebo_test(threshold=0.01)
    assert (vague.status, vague.verdict[:26]) == ("inconclusive", "No evidence of a violation")
    bump = (cells["exit"].between(1, 2) | (cells["onset"] == 0)).fillna(False)
    broken = fit(data.assign(y=data["y"] + 2 * bump), vartype="analytic")
    diagnosis = broken.diagnose(carryover_periods=2)
    assert set(diagnosis.to_frame()["status"]) == {"fails"}
    assert 'method="ife"' in diagnosis.next_steps[0]
    assert "carryover_rm=2" in diagnosis.next_steps[-1]
    assert broken.placebo_test(threshold=5).status == "small violation"
    matched = fit(data.assign(y=data["y"] + 2 * bump - data["d"]), vartype="analytic")
    assert matched.placebo_test(threshold=5).status == "fails"
    assert "it is not small" in matched.placebo_test(threshold=5).verdict


def test_a_test_that_does_not_apply_is_listed_with_its_reason():
    diagnosis = fit(make_panel(80), nboots=200).diagnose()
    assert list(diagnosis.tests) == ["placebo", "pretrend"]
    assert "treatment never ends" in diagnosis.skipped["carryover"]


SHORT = make_panel().eval("d = 1 * ((unit < 15) & (time > 2000))")


@pytest.mark.parametrize(
    ("data", "call", "message"),
    [
        (make_panel(), lambda res: res.carryover_test(), "never ends"),
        (SHORT, lambda res: res.placebo_test(), "hold out fewer periods"),
        (SHORT, lambda res: res.pretrend_test(), "at least two periods"),
        (SHORT, lambda res: res.diagnose(), "No test applies"),
        (make_panel(treated=1), lambda res: res.placebo_test(), 'vartype="parametric"'),
        (make_panel(treated=1), lambda res: res.pretrend_test(), 'vartype="parametric"'),
        (DATA, lambda res: res.pretrend_test((0, -3)), "backwards"),
        (DATA, lambda res: res.pretrend_test((-2, 2)), "end by 0"),
        (DATA, lambda res: res.placebo_test(0), "at least 1"),
        (DATA, lambda res: res.diagnose(threshold=(1, 2)), "low < 0 < high"),
        (DATA, lambda res: res.sensitivity(placebo_periods=1), "at least 2"),
        (DATA, lambda res: res.sensitivity(periods=(1, 9)), "End periods at 3"),
        (DATA, lambda res: res.sensitivity(periods=(0, 2)), "start at 1"),
        (make_panel(treated=1), lambda res: res.sensitivity(), "singular"),
        (DATA, lambda res: fit(DATA).sensitivity(), "se=False"),
        (DATA, lambda res: fit(DATA).diagnose(), "se=False"),
    ],
)
def test_what_cannot_be_tested_says_why(data, call, message):
    res = quietly(fit, data, nboots=50, vartype="bootstrap")
    with pytest.raises(PanelError, match=message):
        call(res)


@pytest.mark.parametrize("restriction", ["relative", "smooth"])
def test_sensitivity_is_the_engine_on_the_placebo_refit(restriction):
    data = make_panel(120, factors=0)
    if restriction == "smooth":  # only with one cohort does a straight line need no straightening
        data = data.eval("d = 1 * ((unit < 60) & (time > 2008))")
    res = fit(data, "y ~ d", nboots=200, use_t=False)
    study = res.placebo_test(3).effects.select(slice(-2, 3))
    settings = {"restriction": restriction, "bounds": [0, 0.5]}
    expected = robust_intervals(
        study.params, study.cov_params(), target=study.count.loc[2:], **settings
    )
    result = res.sensitivity(periods=(2, 3), **settings)
    np.testing.assert_allclose(result.to_frame(), expected.to_frame())
    refit = res.placebo_test(3).effects
    assert res.sensitivity(**settings).estimate == pytest.approx(
        np.average(refit.params.loc[1:], weights=refit.count.loc[1:])
    )
