"""Sun and Abraham, and two-way fixed effects, against dummy-variable least squares."""

import numpy as np
import pytest
from diff_in_diff.literal import assert_study, did, event_times, panel, regress
from support import dummies

from panelcf import PanelError

FORMULAS = ["y ~ d", "y ~ d + x1 + x2", "y ~ d + x1 | unit + time + region^time"]


def least_squares(data, indicators, formula):
    """Use the small-sample factor of fixest, in which effects nested in clusters are free."""
    periods = dummies(data["region"], data["time"]) if "|" in formula else dummies(data["time"])
    others = [data[[name for name in ("x1", "x2") if name in formula]], periods]
    units = dummies(data["unit"])
    slopes, cov = regress(data, indicators, [*others, units], data["w"], "pair")
    k = np.linalg.matrix_rank(np.hstack([indicators, *others, units])) - units.shape[1] + 1
    n, g = len(data), data["pair"].nunique()
    return slopes, cov * g / (g - 1) * (n - 1) / (n - k)


def fit(data, estimator, formula, **options):
    return did(data, estimator, formula, weights="w", cluster="pair", **options)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(("never", "anticipation"), [(True, 0), (True, 1), (False, 0), (False, 1)])
def test_sun_abraham(formula, never, anticipation):
    data = panel(50, missing=0.12, never=never)
    res = fit(data, "sa", formula, anticipation=anticipation)
    data["cohort"], data["event"] = event_times(data)
    if not never:
        data = data[data["time"] < 2006 - anticipation]
        data = data.assign(event=data["event"].where(data["cohort"] < 2006))
    cells = data.loc[data["event"] != -anticipation, ["cohort", "event"]].dropna().drop_duplicates()
    indicators = (data[["cohort", "event"]].to_numpy()[:, None] == cells.to_numpy()).all(axis=2)
    slopes, cov = least_squares(data, indicators, formula)
    size, event = data["w"].to_numpy() @ indicators, cells["event"].to_numpy(int)
    shares = size * np.vstack([event > 0, np.unique(event)[:, None] == event])
    shares /= shares.sum(axis=1, keepdims=True)
    estimates, se = shares @ slopes, np.sqrt(np.diag(shares @ cov @ shares.T))
    assert (res.att, res.bse["d"]) == pytest.approx((estimates[0], se[0]))
    assert_study(res.dynamic(), dict(zip(np.unique(event), estimates[1:], strict=True)), se[1:])
    assert res.nobs == len(data)


def test_sun_abraham_is_callaway_santanna_on_a_balanced_panel():
    first, second = (did(panel(), name, weights="v", window=(-2, 3)) for name in ("sa", "cs"))
    assert first.att == pytest.approx(second.att)
    np.testing.assert_allclose(*(one.dynamic(by="cohort").params for one in (first, second)))


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(("never", "anticipation"), [(True, 0), (True, 1), (False, 0)])
def test_two_way_fixed_effects(formula, never, anticipation):
    data = panel(50, missing=0.12, never=never)
    res = fit(data, "twfe", formula, anticipation=anticipation)
    slope, cov = least_squares(data, data[["d"]].to_numpy(), formula)
    assert (res.att, res.bse["d"]) == pytest.approx((slope[0], np.sqrt(cov[0, 0])))
    event = event_times(data)[1]
    times = np.setdiff1d(event.dropna(), -anticipation).astype(int)[0 if never else 1 :]
    slopes, cov = least_squares(data, event.to_numpy()[:, None] == times, formula)
    assert_study(res.dynamic(), dict(zip(times, slopes, strict=True)), np.sqrt(np.diag(cov)))
    assert any("normalises event time -5 to zero" in note for note in res.notes) != never


def test_two_way_fixed_effects_with_reversals():
    data, event = panel(60, switches=True), []
    for _, rows in data.groupby("unit"):
        d = rows["d"].to_numpy()
        onsets = np.flatnonzero(np.diff(d) == 1) + 1
        for t in range(len(d)):
            near = onsets[onsets <= t][-1:] if d[t] else onsets[onsets > t][:1]
            event.append(t - near[0] + 1 if len(near) else np.nan)
    times = np.setdiff1d(np.array(event)[~np.isnan(event)], 0).astype(int)
    undated = np.isnan(event) & (data["d"] == 1)
    indicators = np.column_stack([np.array(event)[:, None] == times, undated])
    slopes, cov = least_squares(data, indicators, FORMULAS[1])
    res = fit(data, "twfe", FORMULAS[1])
    expected = dict(zip(times, slopes[:-1], strict=True))
    assert_study(res.dynamic(), expected, np.sqrt(np.diag(cov))[:-1])
    slope, cov = least_squares(data, data[["d"]].to_numpy(), FORMULAS[1])
    assert (res.att, res.bse["d"]) == pytest.approx((slope[0], np.sqrt(cov[0, 0])))


def test_a_window_only_selects_among_the_two_way_coefficients():
    whole, part = did(panel(), "twfe"), did(panel(), "twfe", window=(-1, 2))
    assert part.att == whole.att
    np.testing.assert_allclose(part.dynamic().params, whole.dynamic().params.loc[-1:2])


def test_unit_trends_leave_the_static_coefficient_of_least_squares():
    data = panel(missing=0.1)
    units = dummies(data["unit"])
    others = [units, units * (data[["time"]].to_numpy() - 2000), dummies(data["time"])]
    slope = regress(data, data[["d"]].to_numpy(), others, data["w"], "unit")[0]
    res = did(data, "twfe", "y ~ d | unit[time] + time", weights="w")
    assert res.att == pytest.approx(slope[0])


@pytest.mark.parametrize("estimator", ["sa", "twfe"])
def test_effects_that_absorb_the_treatment_are_refused(estimator):
    data = panel().assign(group=lambda rows: rows["unit"] % 5)
    with pytest.raises(PanelError, match="fixed effects"):
        did(data, estimator, "y ~ d | unit + group^time")
