"""The pretrend test against a Wald statistic, and `sensitivity` against `robust_intervals`."""

import numpy as np
import pytest
from diff_in_diff.literal import did, panel
from scipy import stats
from support import quietly

from panelcf import InferenceWarning, PanelError, robust_intervals

DATA = panel(120)


@pytest.mark.parametrize(
    ("estimator", "options", "periods", "tested"),
    [
        ("cs", {}, None, range(-5, 0)),
        ("cs", {"base": "varying"}, None, range(-4, 1)),
        ("cs", {"base": "varying", "anticipation": 1}, 2, [-2, -1]),
        ("sa", {"anticipation": 1}, None, range(-5, -1)),
        ("stacked", {"window": (-2, 2)}, None, [-2, -1]),
        ("dcdh", {}, 2, [-2, -1]),
        ("twfe", {}, (-4, -2), [-4, -3, -2]),
        ("twfe", {}, (-2, 0), [-2, -1]),
    ],
)
def test_the_wald_statistic(estimator, options, periods, tested):
    res = did(DATA, estimator, use_t=False, **options)
    test, leads = res.pretrend_test(periods), res.dynamic().select(list(tested))
    wald = leads.params @ np.linalg.solve(leads.cov_params(), leads.params)
    assert test.periods == tuple(tested)
    assert test.fvalue == pytest.approx(wald / len(tested))
    assert test.pvalue == pytest.approx(stats.chi2.sf(wald, len(tested)))


def test_a_pretrend_is_found_and_few_clusters_are_allowed_for():
    trending = DATA["y"] + (DATA["unit"] % 5 < 3) * (DATA["time"] - 2000)
    test = did(DATA.assign(y=trending)).pretrend_test()
    assert test.pvalue == pytest.approx(stats.f.sf(test.fvalue, test.df_num, test.df_denom))
    assert test.df_num <= test.df_denom < 120
    assert "Evidence of a pretrend" in str(test.summary())
    assert "No evidence" in str(did(DATA).pretrend_test().summary())


def test_more_periods_than_there_are():
    with pytest.warns(InferenceWarning, match="uses 5 of 9 periods"):
        assert did(DATA).pretrend_test(9).df_num == 5


@pytest.mark.parametrize("restriction", ["relative", "smooth"])
@pytest.mark.parametrize("estimator", ["cs", "twfe"])
def test_sensitivity_is_robust_intervals_of_the_event_study(estimator, restriction):
    res = did(DATA, estimator, use_t=False, window=(-2, 3))
    study, options = res.dynamic(), {"restriction": restriction, "bounds": [0.5]}
    expected = robust_intervals(
        study.params, study.cov_params(), reference=0, target=study.count.loc[1:], **options
    )
    found = res.sensitivity(**options)
    np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6)
    if estimator == "cs":
        assert found.original_ci == pytest.approx(tuple(expected.original_ci))
        assert found.estimate == pytest.approx(res.att)


@pytest.mark.parametrize("restriction", ["relative", "smooth"])
def test_sensitivity_counts_anticipation_as_treatment_without_weight(restriction):
    res = did(DATA, use_t=False, anticipation=1)
    study, options = res.dynamic().select(slice(-3, 2)), {"restriction": restriction, "bounds": 0.5}
    expected = robust_intervals(
        study.params.to_numpy(),
        study.cov_params().to_numpy(),
        periods=range(-2, 4),
        reference=0,
        target=3,
        **options,
    )
    found = res.sensitivity(placebo_periods=3, periods=2, **options)
    np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6)
    assert (found.reference, found.weights.idxmax()) == (-1, 2)


@pytest.mark.parametrize("estimator", ["cs", "sa", "stacked", "dcdh"])
def test_the_default_target_of_a_weighted_fit_is_its_att(estimator):
    res = did(DATA, estimator, weights="w")
    assert quietly(res.sensitivity, "smooth", [0]).estimate == pytest.approx(res.att)


@pytest.mark.parametrize(
    ("options", "method", "arguments", "message"),
    [
        ({"se": False}, "pretrend_test", {}, "needs standard errors"),
        ({"se": False}, "sensitivity", {}, "needs standard errors"),
        ({"window": (0, 2)}, "pretrend_test", {}, "nothing to test"),
        ({}, "pretrend_test", {"periods": 0}, "periods must be"),
        ({}, "pretrend_test", {"periods": (-2, 1)}, "must end by 0"),
        ({"anticipation": 1}, "pretrend_test", {"periods": (-2, 0)}, "must end by -1"),
        ({"base": "varying"}, "sensitivity", {}, 'base="universal"'),
        ({}, "sensitivity", {"periods": (0, 2)}, "treated periods"),
        ({}, "sensitivity", {"periods": 9}, "Use fewer periods"),
        ({}, "sensitivity", {"placebo_periods": 1}, "placebo_periods must be"),
        ({}, "sensitivity", {"restriction": "linear"}, "restriction must be"),
        ({"window": (0, 2)}, "sensitivity", {}, "another window"),
    ],
)
def test_refusals(options, method, arguments, message):
    with pytest.raises(PanelError, match=message):
        getattr(did(DATA, **options), method)(**arguments)
