"""Effects on switchers (de Chaisemartin and D'Haultfoeuille, 2024), for a binary treatment.

A unit's event time counts from the first change in its treatment, whichever way that goes. Its
controls began in the same status and have not yet switched. A switch off has its sign reversed.
"""

from dataclasses import replace

import numpy as np

from panelcf._utils.arrays import Floats
from panelcf.diff_in_diff.comparisons import Comparisons, DidFit, TwoByTwo
from panelcf.diff_in_diff.covariates import ChangeAdjustment, dropped_covariate_notes
from panelcf.diff_in_diff.design import Cohort, Design, DidOptions, NotApplicable
from panelcf.errors import Note


def fit(design: Design, options: DidOptions) -> DidFit:
    """Compare each cohort of switchers with the units that have not yet switched."""
    design.require_two_way("dcdh")
    adjustments: dict[bool, ChangeAdjustment] = {}
    parts, used, switchers = [], np.zeros_like(design.observed), [0, 0]
    for cohort in design.cohorts(with_exits=True):
        block, status = _comparisons(design, cohort, options), cohort.initially_treated
        if not block.has_effect:
            continue
        if status not in adjustments:
            adjustments[status] = ChangeAdjustment.fit(design, status)
        changes = block.changes(adjustments[status].outcome)
        estimate, influence = block.contrast(changes)
        sign, first_stage = -1 if status else 1, adjustments[status].first_stage(block)
        switched = design.panel.treated[np.ix_(cohort.units, block.period)] != status
        parts.append(
            replace(
                block.table(sign * estimate, sign * (block.by_cluster(influence) + first_stage)),
                published=sign * (block.by_cluster(_published(block, changes)) + first_stage),
                exposed=block.treated_by_cluster(block.treated * switched),
            )
        )
        block.mark_used(used)
        switchers[status] += int(np.count_nonzero(block.treated.any(axis=1)))
    exposures = (
        part.exposed.sum(axis=0)[part.event_time > 0] for part in parts if part.exposed is not None
    )
    if not any(exposure.any() for exposure in exposures):
        if not parts:
            raise design.nothing_to_compare("dcdh", options, "Try fect().")
        reason = (
            "it finds no switcher observed in its new treatment status, so the average total "
            "effect is undefined"
        )
        raise NotApplicable("dcdh", reason, "Start the window at 1, and check the weights.")
    kept = np.arange(len(design.panel.x))
    for adjustment in adjustments.values():
        kept = np.intersect1d(kept, adjustment.kept)
        used |= adjustment.used
    notes = list(dropped_covariate_notes(design, kept))
    comparisons = Comparisons.join(parts)
    assert comparisons.exposed is not None
    reverts = (comparisons.treated - comparisons.exposed).sum(axis=0)[comparisons.event_time > 0]
    if switchers[True] or reverts.any():
        off = f" For the {switchers[True]:,} that switch off, the sign is reversed."
        text = (
            f"Event time counts from a unit's first switch.{off * bool(switchers[True])} An event "
            "time's effect includes the units that have since switched back. The ATT is the "
            "average total effect: the sum of all the effects, divided by the number of periods in "
            "the new treatment status."
        )
        notes.append(Note(text))
    settings = {"Controls": "not yet switched", "Switchers": f"{sum(switchers):,}"}
    if len(kept):
        settings["Covariates"] = "changes, by regression"
    return DidFit(
        comparisons=comparisons,
        used=used,
        target=options.describe("periods since first switch"),
        corrects_means=True,
        settings=settings,
        notes=tuple(notes),
    )


def _comparisons(design: Design, cohort: Cohort, options: DidOptions) -> TwoByTwo:
    """A placebo looks as far back from the base as an effect looks ahead, with the same units."""
    times = design.event_times(cohort)
    distance = np.abs(times + design.anticipation)
    ahead = design.columns(cohort.start - 1 - design.anticipation + distance)
    period = np.flatnonzero(options.within(times) & (distance > 0) & (ahead >= 0))
    alike = design.initially_treated == cohort.initially_treated
    return TwoByTwo.of(
        design,
        cohort,
        period=period,
        base=np.full(len(period), cohort.base),
        pool=alike,
        until=ahead[period],
        weighted_in=ahead[period],
    )


def _published(block: TwoByTwo, changes: Floats) -> Floats:
    """Return the (n, m) influences of Stata's and R's did_multiplegt_dyn.

    Each side's changes are centred on their mean, with Bessel's correction. A side that has one
    cluster is centred on the mean of both sides instead.
    """

    def centre(rows: slice) -> tuple[Floats, Floats]:
        """Return the mean change in some rows, and the number of their clusters."""
        weight = block.weight[rows]
        n = np.count_nonzero(block.design.cluster_sums(block.units[rows], weight)[1], axis=0)
        return np.einsum("nm,nm->m", weight, changes[rows]) / weight.sum(axis=0), n

    influence, pooled = np.empty_like(changes), centre(slice(None))
    for sign, rows in block.sides:
        weight, own = block.weight[rows], centre(rows)
        mean, n = np.where(own[1] > 1, own, pooled)
        scale = sign * np.sqrt(n / np.maximum(n - 1, 1)) / weight.sum(axis=0)
        influence[rows] = (changes[rows] - mean) * weight * scale
    return influence
