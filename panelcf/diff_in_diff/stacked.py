"""Stacked difference-in-differences, as weighted by Wing, Freedman and Hollingsworth (2024)."""

from dataclasses import replace

import numpy as np

from panelcf._utils.text import counted
from panelcf.diff_in_diff.comparisons import Comparisons, DidFit, TwoByTwo
from panelcf.diff_in_diff.covariates import ChangeAdjustment, dropped_covariate_notes
from panelcf.diff_in_diff.design import Design, DidOptions, NotApplicable
from panelcf.errors import Note
from panelcf.inference.clustering import small_sample_factor

# The default window has at most so many periods on either side.
_MOST_PERIODS = 5


def fit(design: Design, options: DidOptions) -> DidFit:
    """Give each cohort a sub-experiment: its units and clean controls, over one window."""
    design.require_staggered("stacked")
    design.require_two_way("stacked")
    options = replace(options, window=options.window or _default_window(design))
    assert options.window is not None
    first, last = min(options.window[0], -design.anticipation), options.window[1]
    blocks = [
        block.take(options.within(block.event_time))
        for block in _sub_experiments(design, first, last)
    ]
    if not blocks:
        raise NotApplicable(
            "stacked",
            f"it needs a cohort and a clean control that are observed from event time {first} to "
            f"{last}, and there is none",
            f"Narrow the window{' or anticipation' * bool(design.anticipation)}, or use "
            'estimator="cs".',
        )
    adjustment = ChangeAdjustment.fit(design, initially_treated=False)
    parts, used = [], np.zeros_like(design.observed)
    for block in blocks:
        changes = block.changes(adjustment.outcome)
        estimate, influence = block.contrast(changes)
        part = block.table(estimate, block.by_cluster(influence) + adjustment.first_stage(block))
        treated, control = block.treated.sum(axis=0), block.control.sum(axis=0)
        shares = np.vstack([block.treated / treated, -block.control / control])
        part = replace(part, imbalance=block.by_cluster(shares))
        if options.corrective_weights:
            # The authors' regression has effects for event times, and none for calendar periods.
            trend = (block.control * changes[len(block.treated) :]).sum(axis=0) / control
            part = replace(part, trend=trend)
        else:
            part = replace(part, emphasis=control / (treated + control))
        parts.append(part)
        block.mark_used(used)
    length, clusters = last - first + 1, len(np.unique(design.clustering.codes[used.any(axis=1)]))
    rows = length * sum(len(block.units) for block in blocks)
    parameters = length * (2 if options.corrective_weights else 1 + len(blocks))
    correction = small_sample_factor(rows, parameters + len(adjustment.kept), clusters)
    notes = list(dropped_covariate_notes(design, adjustment.kept))
    kept, switchers = _n_treated(blocks), sum(int(one.units.sum()) for one in design.cohorts())
    if kept < switchers:
        text = (
            f"The window from event time {first} to {last} keeps {kept:,} of the "
            f"{counted(switchers, 'unit')} with an onset: those observed throughout it, together "
            "with a clean control."
        )
        notes.append(Note(text))
    settings = {
        "Controls": "untreated in window",
        "Window": f"{first} to {last}",
        "Sub-experiments": str(len(blocks)),
        "Stack weights": "corrective" if options.corrective_weights else "none",
    }
    if len(adjustment.kept):
        settings["Covariates"] = "changes, by regression"
    return DidFit(
        comparisons=replace(Comparisons.join(parts), correction=correction),
        used=used | adjustment.used,
        target=options.describe("the window"),
        random_shares=True,
        groupings=("cohort",),
        settings=settings,
        notes=tuple(notes),
    )


def _sub_experiments(design: Design, first: int, last: int) -> list[TwoByTwo]:
    """Return the comparisons of each cohort whose window lies within the data."""
    if last - first >= len(design.panel.periods):
        return []
    blocks = []
    for cohort in design.cohorts():
        window = design.columns(cohort.start - 1 + np.arange(first, last + 1))
        if (window < 0).any():
            continue
        balanced = design.observed[:, window].all(axis=1)
        period = window[window != cohort.base]
        block = TwoByTwo.of(
            design,
            replace(cohort, units=cohort.units & balanced),
            period=period,
            base=np.full(len(period), cohort.base),
            pool=balanced & ~design.initially_treated,
            until=np.full(len(period), window[-1]),
        )
        if block.has_effect:
            blocks.append(block)
    return blocks


def _n_treated(blocks: list[TwoByTwo]) -> int:
    return sum(int(np.count_nonzero(block.cohort.units)) for block in blocks)


def _default_window(design: Design) -> tuple[int, int]:
    """Widen the shortest window, at each end in turn, while it keeps half of its treated units."""
    first, last = -design.anticipation, 1
    half = max(_n_treated(_sub_experiments(design, first, last)) / 2, 1)
    for _ in range(_MOST_PERIODS - 1):
        last += _n_treated(_sub_experiments(design, first, last + 1)) >= half
        first -= _n_treated(_sub_experiments(design, first - 1, last)) >= half
    return first, last
