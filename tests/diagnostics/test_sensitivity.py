"""Robust intervals of a fit, above all the detrended event study behind "smooth"."""

import numpy as np
import pytest
from scipy import stats
from support import block, fit, make_panel, quietly

from panelcf import InferenceWarning


def trending(waves, starts, slopes, missing=0.0):
    """No effect, little noise, and a straight trend of its own for each cohort."""
    data = make_panel(40 * (len(starts) + 1), len(waves), missing=missing)
    cohort, step = data["unit"] // 40, data["time"] - 2000
    data["time"] = np.array(waves)[step]
    data["d"] = 1 * (step >= np.array([*starts, 99])[cohort])
    noise = np.random.default_rng(0).normal(size=len(data))
    return data.assign(y=np.array([*slopes, 0])[cohort] * data["time"] + 0.01 * noise)


EVEN, UNEVEN = range(16), [1, 4, 6, 8, 11, 13, 16, 19, 21, 22, 26, 27, 30, 31, 35, 36]


@pytest.mark.parametrize("waves", [EVEN, UNEVEN])
@pytest.mark.parametrize(
    ("starts", "slopes", "missing"),
    [([8], [1], 0), ([5, 9, 12], [1, 1, 1], 0), ([5, 9, 12], [2, -1, 3], 0.05)],
)
def test_straight_trends_are_smooth(waves, starts, slopes, missing):
    res = quietly(fit, trending(waves, starts, slopes, missing), "y ~ d", vartype="analytic")
    result = quietly(res.sensitivity, "smooth", [0])
    assert result.estimate > 1
    assert result.ci_low[0] < 0 < result.ci_high[0] < 0.05 * result.estimate
    each = result.by_period()
    assert (each["ci_low"] + each["ci_high"]).abs().max() / 2 < 0.1
    assert ("uneven" in str(result)) == (waves is UNEVEN)


def test_a_bend_at_the_bound_is_covered_under_staggered_adoption():
    data = trending(EVEN, [5, 9, 12], [1, 0, 2]).eval("y = y + 0.05 * time**2 * (unit < 120)")
    result = fit(data, "y ~ d", vartype="analytic").sensitivity("smooth", [0.09, 0.1001])
    assert result.ci_low[0] > 0 >= result.ci_low[1]


@pytest.mark.parametrize("shape", [(150, 14), (15, 30)])
def test_the_analytic_variance_knows_when_only_the_never_treated_are_controls(shape):
    data = make_panel(*shape, factors=0)
    ours, theirs = (
        quietly(fit(data, vartype=kind).sensitivity, "smooth", 0, 2, 1)
        for kind in ("analytic", "jackknife")
    )
    assert "never-treated" in ours.notes[0]
    assert ours.se == pytest.approx(theirs.se, rel=3 / shape[0])


def test_draws_that_lose_a_late_period_do_not_widen_the_interval():
    data = trending(EVEN, [5, 9, 12], [1, 0, 2]).query("unit % 40 < 4 or unit >= 120")
    drawn, left_out = (
        quietly(fit(data, "y ~ d", vartype=kind).sensitivity, "smooth", 0, 2, (1, 8))
        for kind in ("bootstrap", "jackknife")
    )
    assert "replications could not estimate" in drawn.notes[-1]
    assert drawn.ci_high - drawn.ci_low < 1.5 * (left_out.ci_high - left_out.ci_low)


@pytest.mark.parametrize("kept", ["unit < 120", "unit < 121", "unit < 120 or time < 5"])
def test_smoothness_warns_without_never_treated_units(kept):
    data = trending(EVEN, [5, 9, 12], [1, 0, 2]).query(kept)
    with pytest.warns(InferenceWarning) as caught:
        quietly(fit, data, "y ~ d", vartype="analytic").sensitivity("smooth")
    assert "Too few never-treated units" in str(caught[0].message)


@pytest.mark.parametrize("restriction", ["relative", "smooth"])
def test_units_that_hiding_loses_are_counted(restriction):
    res = fit(trending(EVEN, [3, 9], [0, 0]), "y ~ d", vartype="analytic")
    with pytest.warns(InferenceWarning, match="120 of the 240 treated observations, in 40 units"):
        result = res.sensitivity(restriction, periods=(1, 3))
    assert "40 units" in " ".join(str(result.summary()).split())
    assert not any("leaves out" in note for note in res.sensitivity(restriction, 0, 2, 1).notes)


def test_sensitivity_allows_for_few_clusters():
    res, normal = (quietly(fit, block(8, 30), nboots=200, use_t=use_t) for use_t in (True, False))
    ours, theirs = (quietly(one.sensitivity, "smooth", [0], 2, 1) for one in (res, normal))
    ratio = stats.t.ppf(0.975, 7) / stats.norm.ppf(0.975)
    assert (ours.se, ours.df_inference) == (theirs.se, pytest.approx(7))
    assert np.ptp(ours.original_ci) == pytest.approx(ratio * np.ptp(theirs.original_ci))
    assert ours.ci_high - ours.ci_low == pytest.approx(ratio * (theirs.ci_high - theirs.ci_low))
