"""Group-time average treatment effects (Callaway and Sant'Anna, 2021)."""

from collections import Counter
from dataclasses import replace

import numpy as np

from panelcf._utils.text import counted
from panelcf.diff_in_diff.comparisons import Comparisons, DidFit, TwoByTwo
from panelcf.diff_in_diff.covariates import DoublyRobustModel
from panelcf.diff_in_diff.design import Cohort, Design, DidOptions, NotApplicable
from panelcf.errors import IdentificationWarning, Note


def fit(design: Design, options: DidOptions) -> DidFit:
    """Compare each cohort, in each period, with the never-treated or the not-yet-treated."""
    design.require_staggered("cs")
    design.require_two_way("cs")
    control, notes = options.control or "never", []
    if control == "never" and not design.never_treated.any():
        if options.control is not None:
            reason = "it needs never-treated units as controls, and there is none"
            raise NotApplicable("cs", reason, 'Use control="not_yet".')
        control = "not_yet"
        notes.append(Note("No unit is never treated, so the controls are the not-yet-treated."))
    parts, used, failures = [], np.zeros_like(design.observed), Counter[str]()
    for cohort in design.cohorts():
        block = _comparisons(design, cohort, control, options)
        if block.has_effect and len(design.panel.x):
            block, part = _doubly_robust(block, failures)
        elif block.has_effect:
            estimate, influence = block.contrast(block.changes(design.panel.y))
            part = block.table(estimate, block.by_cluster(influence))
        if block.has_effect:
            block.mark_used(used)
            parts.append(part)
    if not parts:
        if failures["unidentified"]:
            reason = "its controls are too few, or too alike, to adjust for these covariates"
            raise NotApplicable("cs", reason, "Use fewer covariates.")
        cure = 'Try control="not_yet", or fect().' if control == "never" else "Try fect()."
        raise design.nothing_to_compare("cs", options, cure)
    if count := failures["unidentified"]:
        text = (
            f"{counted(count, 'comparison')} could not be made, as the controls are too few or too "
            "alike to adjust for the covariates."
        )
        notes.append(Note(text, IdentificationWarning))
    if count := failures["no overlap"]:
        text = (
            f"In {counted(count, 'comparison')} the covariates perfectly separate treated units "
            "from the controls, so overlap fails. There is then no propensity score, and the "
            "estimate uses the outcome regression alone, which extrapolates."
        )
        notes.append(Note(text, IdentificationWarning))
    settings = {"Controls": "never treated" if control == "never" else "not yet treated"}
    settings["Base period"] = options.base
    if len(design.panel.x):
        settings["Covariates"] = "doubly robust"
    return DidFit(
        comparisons=Comparisons.join(parts),
        used=used,
        target=options.describe("treated observations"),
        random_shares=True,
        groupings=("cohort", "time"),
        has_reference=options.base == "universal",
        settings=settings,
        notes=tuple(notes),
    )


def _comparisons(design: Design, cohort: Cohort, control: str, options: DidOptions) -> TwoByTwo:
    times, reference = design.event_times(cohort), -design.anticipation
    base = np.full(len(times), cohort.base)
    if options.base == "varying":
        base = np.where(times <= reference, design.columns(design.panel.position - 1), base)
    period = np.flatnonzero(options.within(times) & (base != np.arange(len(times))))
    pool = design.never_treated if control == "never" else ~design.initially_treated
    until = np.maximum(period, base[period])
    return TwoByTwo.of(design, cohort, period=period, base=base[period], pool=pool, until=until)


def _doubly_robust(block: TwoByTwo, failures: Counter[str]) -> tuple[TwoByTwo, Comparisons]:
    """Adjust for the covariates' values in the earlier of each comparison's two periods."""
    panel, changes = block.design.panel, block.changes(block.design.panel.y)
    estimate = np.full(len(block.period), np.nan)
    influence, control = np.zeros((2, *changes.shape))
    model, last = None, np.empty(0)
    for at, earlier in enumerate(np.minimum(block.period, block.base)):
        weight = block.weight[:, at]
        rows = np.flatnonzero(weight)
        x, treated = panel.x[:, block.units[rows], earlier].T, rows < len(block.treated)
        given = np.column_stack([x, treated, weight[rows]])
        if model is None or not np.array_equal(given, last):
            model, last = DoublyRobustModel(x, treated, weight[rows]), given
        if not model.identified:
            failures["unidentified"] += 1
            continue
        found = model.estimate(changes[rows, at])
        failures["no overlap"] += not found.overlap
        estimate[at] = found.estimate
        influence[rows, at], control[rows, at] = found.influence, found.control
    made = ~np.isnan(estimate)
    reweighted = replace(block, control=control[len(block.treated) :]).take(made)
    return block.take(made), reweighted.table(estimate[made], block.by_cluster(influence[:, made]))
