"""Event studies: average effects by time since the onset of treatment, or since exit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from panelcf._utils.arguments import bool_like, int_like, string_like, window_like
from panelcf._utils.arrays import Bools, Ints
from panelcf._utils.text import counted, span
from panelcf.data.panel import NO_EVENT, Observations, Panel
from panelcf.effects.averages import (
    SCALES,
    Key,
    cross_keys,
    grouped_averages,
    negative_imputation_notes,
    read_scale,
)
from panelcf.effects.estimates import (
    Bins,
    LabelledEstimates,
    Metadata,
    origin_like,
    renumber,
    renumber_bins,
)
from panelcf.effects.hold_out import hold_out_each
from panelcf.effects.observations import event_study_cells, event_time_grid, groups
from panelcf.errors import Note, PanelError, announce
from panelcf.fitting.fit import Estimates, Fit
from panelcf.fitting.inference_notes import group_notes
from panelcf.formula.build import ModelData
from panelcf.sample.estimands import Average, rows_to_average, weighted


def by_event_time(
    fit: Fit, anchor: str, cells: Bools, where: Bools | None = None, scale: str = "level"
) -> tuple[Average, pd.Index]:
    """Return the estimands by event time, and their labels, for these cells.

    Every cell must have an event time. ``where`` keeps only some of their rows.
    """
    rows = rows_to_average(fit.panel, cells, where)
    return grouped_averages(fit, rows, [time_key(fit, anchor, rows)], scale=scale)


def time_key(fit: Fit, anchor: str, rows: Observations, bins: Bins = (None, None)) -> Key:
    """Return codes and labels for the observations' event times."""
    times, (low, high) = rows.on(event_time_grid(fit, anchor)).astype(np.intp), bins
    times = times if low is None else np.maximum(times, low)
    times = times if high is None else np.minimum(times, high)
    first = int(times.min())
    return times - first, pd.Index(np.arange(first, times.max() + 1), name=anchor)


def event_study(
    source: ModelData,
    fit: Fit,
    anchor: str,
    by: object,
    balance: object,
    cumulative: object,
    scale: str | None,
    bins: object,
    origin: object = 1,
    pre: object = "residual",
) -> LabelledEstimates:
    """Estimate the average effect at each event time. See `FectResults.dynamic`."""
    cells = event_study_cells(fit, string_like("anchor", anchor, ("onset", "exit")))
    if not cells.any():
        verb = "starts" if anchor == "onset" else "ends"
        raise PanelError(f"No treatment spell {verb} within the sample, so there is no {anchor}.")
    rules, origin = fit.options.rules, origin_like(origin)
    if anchor == "onset":
        ends = read_bins(bins, origin, max_first=-rules.anticipation, min_last=1)
    else:
        ends = read_bins(bins, origin, max_first=0, min_last=1 + rules.carryover_rm)
    summed = bool_like("cumulative", cumulative)
    held_out = string_like("pre", pre, ("residual", "holdout")) == "holdout"
    if held_out and (summed or anchor == "exit"):
        raise PanelError(
            'pre="holdout" is for the periods before onset, so it takes neither cumulative nor '
            'anchor="exit". For those after an exit, use res.carryover_test().'
        )
    scale = "level" if summed and scale is None else read_scale(fit, scale)
    title = f"Effects by time since {anchor}{SCALES[scale]}"
    if balance is not None:
        first, last = window_like("balance", balance)
        cells = _balanced(fit, anchor, cells, first, last, origin)
        title += f", balanced from {first} to {last}"
    if summed:
        if scale != "level" or bins is not None:
            raise PanelError(
                "A cumulative effect adds up single periods in the outcome's units, so it takes "
                "neither scale nor bins."
            )
        cells = cells & (event_time_grid(fit, anchor) >= 1)
        if not (event_time_grid(fit, anchor)[cells] == 1).any():
            raise PanelError(
                f"A cumulative effect starts at period {origin}, which is not in this sample."
            )
    rows = fit.panel.observations(cells).weighted()
    keys = [*groups(source, fit, by, rows), time_key(fit, anchor, rows, ends)]
    averages, index = grouped_averages(fit, rows, keys, scale=scale)
    (estimates,) = fit.estimate(averages)
    untreated = (
        (-np.inf, -rules.anticipation) if anchor == "onset" else (1 + rules.carryover_rm, np.inf)
    )
    metadata = Metadata(
        title,
        fit.panel.names,
        anchor,
        scale=scale,
        bins=ends,
        untreated=untreated,
        held_out=held_out,
    )
    notes = list(no_event_time_notes(fit, anchor))
    if summed:
        estimates, index, metadata = accumulate(estimates, index, metadata)
    if held_out:
        group = np.full(len(source.table.frame), -1)
        group[rows.position] = cross_keys(keys)[0]
        estimates, index, said = _with_held_out_periods(fit, estimates, index, group, metadata)
        text = (
            f"Each period up to {renumber(untreated[1], new=origin)} is predicted by a fit that "
            "excludes it."
        )
        notes = [Note(text), *said, *notes]
    notes += group_notes(fit, estimates)
    notes += negative_imputation_notes(fit, scale)
    if summed and fit.scale != "level":
        notes.append(Note("The sums are in the outcome's units, and not proportional."))
    if anchor == "onset" and fit.options.rules.anticipation and not summed:
        notes.insert(0, Note(anticipation_note(fit.options.rules.anticipation, fit.panel, origin)))
    metadata = replace(metadata, notes=metadata.notes + announce(notes))
    return LabelledEstimates(index, estimates, fit.options, metadata).with_origin(origin)


def _with_held_out_periods(
    fit: Fit, estimates: Estimates, index: pd.Index, group: Ints, metadata: Metadata
) -> tuple[Estimates, pd.Index, list[Note]]:
    """Replace the residuals before onset by out-of-sample prediction errors.

    ``group`` has the position of each input row's estimate, or -1. A binned endpoint is hidden as
    a whole.
    """
    times = index.get_level_values(-1).to_numpy()
    before = metadata.is_untreated(times)
    if not before.any():
        raise PanelError(
            'pre="holdout" needs a period before onset, and this event study has none.'
        )
    windows = [
        (NO_EVENT + 1 if time == metadata.bins[0] else time, time)
        for time in np.unique(times[before]).tolist()
    ]
    errors, found, notes = hold_out_each(
        fit, "hold-out", windows, group >= 0, metadata.scale, group
    )
    position = np.append(found, np.flatnonzero(~before))
    if metadata.bins[0] in times:
        notes.append(Note("The periods of the first bin are held out together."))
    if lost := estimates.count[before].sum() - errors.count.sum():
        text = (
            f"The study leaves out {counted(lost, 'observation')} before onset, as too few "
            "untreated ones would be left to predict them."
        )
        notes.append(Note(text))
    joined = Estimates.join([errors, estimates.take(~before)])
    return joined.take(position.argsort()), index[np.sort(position)], notes


def anticipation_note(anticipation: int, panel: Panel, origin: int = 1) -> str:
    """Say which periods before onset hold effects, and not residuals."""
    times = tuple(range(origin - min(anticipation, len(panel.periods)), origin))
    return (
        f"The estimates for period{'s' * (len(times) > 1)} {span(times)} are anticipation effects."
    )


def no_event_time_notes(fit: Fit, anchor: str) -> Iterator[Note]:
    """Yield a note on the treated observations that have no event time."""
    cells = weighted(fit.panel, fit.panel.treated & (event_time_grid(fit, anchor) == NO_EVENT))
    if cells.any():
        yield Note(
            f"The event study leaves out {counted(fit.panel.count(cells), 'treated observation')} "
            f"of {counted(cells.any(axis=1).sum(), 'unit')}, in spells whose {anchor} is not "
            "observed."
        )


def read_bins(bins: object, origin: int, max_first: int, min_last: int) -> Bins:
    """Read the binned endpoints. No bin may mix treated, excluded and fitted periods.

    ``bins`` is numbered from ``origin``, and the limits and the result from 1.
    """
    if bins is None:
        return None, None
    if not isinstance(bins, tuple | list | np.ndarray) or len(bins) != 2:
        raise PanelError(
            f"bins must be a pair (first, last) of event times, such as (-5, 5); got {bins!r}."
        )
    first, last = (None if end is None else int_like("Each end of bins", end) for end in bins)
    max_first, min_last = renumber(max_first, new=origin), renumber(min_last, new=origin)
    if (first is not None and first > max_first) or (last is not None and last < min_last):
        raise PanelError(
            f"bins={tuple(bins)!r} would pool periods that have an effect with those that have "
            f"none. The first end must be {max_first} or less and the last {min_last} or more; "
            "None leaves an end as it is."
        )
    return renumber_bins((first, last), old=origin)


def _balanced(fit: Fit, anchor: str, cells: Bools, first: int, last: int, origin: int) -> Bools:
    """Keep the cells from ``first`` to ``last``, in spells that are observed throughout."""
    times = event_time_grid(fit, anchor)
    low, high = (int(renumber(end, old=origin)) for end in (first, last))
    cells = cells & (times >= low) & (times <= high)
    unit, period = np.nonzero(cells)
    spell = unit * (int(fit.panel.position[-1]) + 2**31) + fit.panel.position[period] - times[cells]
    _, codes, sizes = np.unique(spell, return_inverse=True, return_counts=True)
    cells[unit, period] = sizes[codes] == last - first + 1
    if not cells.any():
        raise PanelError(
            f"No spell is observed in every period from {first} to {last} around its {anchor}. "
            "Give balance a shorter window."
        )
    return cells


def accumulate(
    estimates: Estimates, index: pd.Index, metadata: Metadata
) -> tuple[Estimates, pd.Index, Metadata]:
    """Sum each group's effects from period 1, for as long as no period is missing."""
    times = index.get_level_values(-1).to_numpy()
    position = np.arange(len(times))
    group = np.zeros_like(position)
    if isinstance(index, pd.MultiIndex):
        group = np.unique(np.array(index.codes[:-1]), axis=1, return_inverse=True)[1].ravel()
    start = np.maximum.accumulate(np.where(np.diff(group, prepend=-2) != 0, position, 0))
    unbroken = times == position - start + 1
    matrix = ((position >= start[:, None]) & (position <= position[:, None]))[unbroken] * 1.0
    notes: tuple[str, ...] = ()
    if not unbroken.all():
        left = counted(np.count_nonzero(~unbroken), "later period")
        notes = (f"A sum stops where a period has no observation, which leaves out {left}.",)
    summed = replace(
        estimates.take(unbroken),
        values=matrix @ estimates.values,
        distribution=estimates.distribution.combine(matrix),
        noiseless=matrix @ estimates.noiseless > 0,
    )
    title = metadata.title.replace("Effects", "Cumulative effects")
    return summed, index[unbroken], replace(metadata, title=title, cumulative=True, notes=notes)
