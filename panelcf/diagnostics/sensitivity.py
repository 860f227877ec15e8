"""Robust intervals for a fit (Rambachan and Roth, 2023), from a placebo refit's event study.

The smoothness restriction needs an event study in which linear trends stay linear, and the usual
one bends them: its periods average different cohorts, each measured from its own untreated mean,
and its steps need not be equally long. So the restriction is put on a detrended event study. Each
error is measured from the line through its own spell's errors in the two reference periods, -1 and
0, and then added to the line through their means. With one cohort, even steps and no gaps, nothing
changes. Anticipation moves both reference periods back.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from panelcf._utils.arguments import int_like, window_like
from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.text import counted
from panelcf.effects.event_studies import by_event_time, no_event_time_notes
from panelcf.effects.hold_out import HoldoutRefit, refit_progress
from panelcf.effects.hypothesis_tests import quadratic_form, require_se
from panelcf.effects.observations import event_study_cells
from panelcf.errors import InferenceWarning, Note, PanelError, announce
from panelcf.fitting.fit import Estimates, Fit
from panelcf.fitting.inference_notes import lost_draw_notes, why_noiseless
from panelcf.io.time_axis import uneven_gaps
from panelcf.sample.estimands import Average, average, rows_to_average, weighted
from panelcf.sensitivity.inputs import read_bounds, read_study, read_target
from panelcf.sensitivity.restrictions import RestrictedEventStudy, read_restriction
from panelcf.sensitivity.results import Sensitivity, compute_intervals

_MIN_PLACEBO_PERIODS = 2


def sensitivity(
    fit: Fit,
    restriction: Literal["relative", "smooth"],
    bounds: ArrayLike | None,
    placebo_periods: int,
    periods: int | tuple[int, int] | None,
) -> Sensitivity:
    """Hide the placebo periods, refit, and bound the count-weighted effect over ``periods``."""
    require_se(fit.options, "A sensitivity analysis")
    if int_like("placebo_periods", placebo_periods) < _MIN_PLACEBO_PERIODS:
        raise PanelError(
            "placebo_periods must be at least 2: it takes two periods to see how fast the "
            f"violation changes. Got {placebo_periods}."
        )
    start = 1 - int(placebo_periods) - fit.options.rules.anticipation
    pair = isinstance(periods, tuple | list | np.ndarray)
    first, last = (
        (1, 1) if periods is None else window_like("periods", periods if pair else [periods] * 2)
    )
    if first < 1:
        raise PanelError(f"periods must be treated periods, which start at 1; got {periods!r}.")
    smooth, notes = read_restriction(restriction) == "smooth", []
    limits = None if bounds is None else read_bounds(bounds)
    run = partial(
        _robust_intervals,
        fit,
        restriction,
        bounds=limits,
        start=start,
        periods=None if periods is None else (first, last),
    )
    if smooth and uneven_gaps(fit.panel.clock).any():
        text = "The periods are unevenly spaced. Trends are linear in calendar time, and the "
        notes.append(Note(text + "bound is per step between periods, whatever its length."))
    if smooth and _absorbs_cohort_trends(fit, start):
        with suppress(PanelError):
            return run(
                notes=[*notes, Note("The controls are the never-treated units.")], donors_only=True
            )
        text = (
            "Too few never-treated units can serve as controls, so units that are treated at other "
            "times are used too. Their trends can make the violation nonlinear, even if each trend "
            "is linear."
        )
        notes.append(Note(text, InferenceWarning))
    return run(notes=notes, donors_only=False)


def _robust_intervals(
    fit: Fit,
    restriction: str,
    bounds: Floats | None,
    start: int,
    periods: tuple[int, int] | None,
    notes: list[Note],
    donors_only: bool,
) -> Sensitivity:
    """Refit without the periods from ``start`` to onset, and compute the robust intervals."""
    anticipation, smooth = fit.options.rules.anticipation, restriction == "smooth"
    with refit_progress(fit, "Sensitivity"):
        holdout = HoldoutRefit(
            fit,
            "placebo",
            "onset",
            first=start,
            last=-anticipation,
            donors_only=donors_only,
            min_periods=_MIN_PLACEBO_PERIODS,
        )
        refit, final = holdout.refit, int(fit.panel.onset[event_study_cells(fit, "onset")].max())
        cells = (
            _with_reference_periods(refit, start, final)
            if smooth
            else event_study_cells(refit, "onset")
        )
        cells &= refit.panel.onset >= start
        studies = _event_studies(refit, cells, start, smooth)
    (first, last), notes = periods or (1, 1), [*notes, *holdout.notes]
    end = min(_last_usable(study, start) for study in studies)
    if end < last and studies[0].noiseless.any():
        raise PanelError(
            f"There is no standard error for a sensitivity analysis: {why_noiseless(refit)}"
        )
    if end < last:
        remedy = f" End periods at {end}." if end >= first else _fewer_periods_advice(fit, start)
        if 1 <= end < first:
            remedy = f" Choose periods from 1 to {end}."
        cause = (
            "has no observation"
            + f" whose spell has periods {-1 - anticipation} and {-anticipation}" * smooth
        )
        if end + 1 - start < len(studies[0].values):
            cause = "has too few clusters or replications, so the covariance is singular"
            if fit.options.variance.parametric_available:
                remedy += ' With few treated units, fit with vartype="parametric".'
            if fit.options.variance.kind.random and fit.options.variance.nboots <= last - start + 1:
                remedy += " Raise nboots."
        raise PanelError(f"Period {end + 1} {cause}.{remedy}")
    if periods is None:
        last = end
        if end < final:
            text = (
                f"The target stops at period {end} of {final}: later periods have too few "
                "observations for a joint covariance. Set periods to choose the target yourself."
            )
            notes.append(Note(text, InferenceWarning))
    times = np.arange(start, last + 1)
    original, restricted = (study.take(times - start) for study in (studies[0], studies[-1]))
    if smooth:  # the common line cancels only between periods that have the same draws
        restricted = replace(restricted, distribution=restricted.distribution.complete())
    notes += _target_notes(fit, refit, cells, start, first, last)
    notes += no_event_time_notes(fit, "onset")
    notes += lost_draw_notes(refit, original, "the periods")

    # Periods of anticipation count as treated ones that the target gives no weight.
    inputs = [
        read_study(e.values, e.distribution.cov, times + anticipation, None)
        for e in (original, restricted)
    ]
    df, alpha = original.distribution.df[times > -anticipation], fit.options.variance.alpha
    evidence = RestrictedEventStudy(
        inputs[0].earlier(anticipation), inputs[1].earlier(anticipation), df, restriction, alpha
    )
    weight = cells * (1.0 if refit.panel.agg_weight is None else refit.panel.agg_weight)
    totals = {time: weight[refit.panel.onset == time].sum() for time in range(first, last + 1)}
    target = read_target({time + anticipation: total for time, total in totals.items()}, inputs[0])
    outcome = fit.panel.names.outcome
    if fit.sample.rules.log_link:
        outcome = f"log mean {outcome}"
        text = (
            "Trends are parallel in logs, so each period's estimate is the log of the ratio of its "
            "observed total to its imputed total. exp(x) - 1 turns such a number into a proportion."
        )
        notes.append(Note(text))
    return compute_intervals(evidence, target, bounds, outcome, announce(notes))


def _fewer_periods_advice(fit: Fit, start: int) -> str:
    """Advise fewer placebo periods, unless those from ``start`` are the minimum already."""
    return " Use fewer placebo_periods." * (
        1 - fit.options.rules.anticipation - start > _MIN_PLACEBO_PERIODS
    )


def _absorbs_cohort_trends(fit: Fit, start: int) -> bool:
    """Return whether FEct's period effects would absorb the trends of later cohorts.

    They would then bend as those cohorts are treated and leave the controls.
    """
    panel = fit.panel
    hidden = event_study_cells(fit, "onset") & (panel.onset >= start)
    others = (fit.problem.weight > 0) & ~hidden & (panel.adoption >= 0)[:, None]
    additive = not (
        fit.solution.rank or fit.estimator.cohort_specific or fit.options.rules.donors_only
    )
    return additive and bool((others.any(axis=0) & hidden.any(axis=0)).any())


def _event_studies(refit: Fit, cells: Bools, start: int, smooth: bool) -> list[Estimates]:
    """Return the event study up to its first gap, and for "smooth" its detrended form too."""
    present = np.unique(refit.panel.onset[cells])
    unbroken = np.count_nonzero(present == np.arange(len(present)) + start)
    if start + unbroken < 1:
        raise PanelError(
            f"Period {start + unbroken} has no observation that the analysis can use."
            + _fewer_periods_advice(refit, start)
        )
    cells = cells & (refit.panel.onset < start + unbroken)
    if smooth:
        return _detrended_study(refit, cells, start)
    return [refit.estimate(by_event_time(refit, "onset", cells, scale=refit.scale)[0])[0].logs()]


def _last_usable(study: Estimates, start: int) -> int:
    """Return the last period up to which the study has an invertible covariance."""
    size, root = 0, study.distribution.root
    while size < len(study.values):
        if quadratic_form(study.values[: size + 1], root[:, : size + 1], tolerance=1e-4) is None:
            break
        size += 1
    return start + size - 1


def _target_notes(
    fit: Fit, refit: Fit, used: Bools, start: int, first: int, last: int
) -> Iterator[Note]:
    """Say if the target lacks observations that the fit has in those periods."""
    onset = fit.panel.onset
    wanted = weighted(fit.panel, fit.sample.treated & (onset >= first) & (onset <= last))
    kept = np.zeros_like(wanted)
    kept[np.ix_(refit.sample.units, refit.sample.periods)] = used
    if (lost := wanted & ~kept).any():
        yield Note(
            f"The target leaves out {fit.panel.count(lost):,} of the {fit.panel.count(wanted):,} "
            f"treated observations, in {counted(lost.any(axis=1).sum(), 'unit')}, which have "
            "too few untreated periods around the hidden ones or no comparison left. It is the "
            "effect on the rest, and may differ from the ATT."
            + " Fewer placebo_periods may keep them."
            * bool(_fewer_periods_advice(fit, start)),
            InferenceWarning,
        )


def _with_reference_periods(fit: Fit, first: int, last: int) -> Bools:
    """Mark the cells from ``first`` to ``last`` whose spells have both reference periods."""
    panel = fit.panel
    cells = weighted(panel, (panel.onset >= first) & (panel.onset <= last))
    unit, period = np.nonzero(cells)
    for time in _reference_periods(fit):
        at = _period_of(fit, unit, period, time)
        cells[unit, period] &= panel.observed[unit, at] & (panel.onset[unit, at] == time)
        cells[unit, period] &= panel.position[at] - panel.position[period] == (
            time - panel.onset[unit, period]
        )
    return cells


def _reference_periods(fit: Fit) -> tuple[int, int]:
    last = -fit.options.rules.anticipation
    return last - 1, last


def _period_of(fit: Fit, unit: Ints, period: Ints, time: int) -> Ints:
    """Return the period at, or else next to, this event time in each cell's spell."""
    position = fit.panel.position
    wanted = position[period] - fit.panel.onset[unit, period] + time
    return np.minimum(np.searchsorted(position, wanted), len(position) - 1)


def _detrended_study(fit: Fit, cells: Bools, first: int) -> list[Estimates]:
    """Return the usual and the detrended event study of these cells, from period ``first``.

    Every cell's spell must have both reference periods.
    """
    panel = fit.panel
    usual = average(
        fit.sample,
        rows_to_average(panel, cells),
        panel.onset[cells].astype(np.intp) - first,
        scale=fit.scale,
    )
    before, zero = (
        _period_of(fit, usual.unit, usual.period, time) for time in _reference_periods(fit)
    )
    steps = (panel.clock[usual.period] - panel.clock[zero]) / (
        panel.clock[zero] - panel.clock[before]
    )
    step_weight = usual.weight * np.where(steps == 0, 1, np.abs(steps))

    def average_at(period: Ints, weight: Floats) -> Average:
        return average(
            fit.sample,
            replace(panel.pooled(usual.unit, period), weight=weight),
            usual.group,
            scale=fit.scale,
        )

    parts = fit.estimate(
        usual,
        average_at(zero, usual.weight),
        average_at(zero, step_weight),
        average_at(before, step_weight),
    )
    parts = [part.logs() for part in parts]
    first -= _reference_periods(fit)[1]
    times, identity = np.arange(usual.n_groups) + first, np.eye(usual.n_groups)
    slope = identity * (usual.total(usual.weight * steps) / usual.total(usual.weight))
    matrix = np.hstack([identity, -identity, -slope, slope])
    # The common line has the mean level and the mean slope of the cells of period 0.
    at = -first + usual.n_groups * np.array([0, 2, 3])
    matrix[:, at] += np.column_stack([np.ones(len(times)), times, -times])
    joined = Estimates.join(parts)
    distribution = replace(joined.distribution.combine(matrix), dof=parts[0].distribution.dof)
    return [parts[0], replace(parts[0], values=matrix @ joined.values, distribution=distribution)]
