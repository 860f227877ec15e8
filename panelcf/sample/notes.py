"""Notes on the rows and covariates that a sample leaves out."""

import re
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from panelcf._utils.arrays import Ints
from panelcf._utils.text import counted, listed
from panelcf.data.panel import Panel
from panelcf.errors import DroppedDataWarning, IdentificationWarning, Note
from panelcf.estimators.registry import METHODS
from panelcf.formula.build import ModelData
from panelcf.formula.parse import as_formula_term
from panelcf.sample.rules import DropReason, Sample, SampleRules, fittable, undetermined_slopes

_EXTREMES = (np.min, np.inf), (np.max, -np.inf)
# About the share of a column that a few roundings to single precision leave.
_ROUNDING_SHARE = 5e-7


def row_reasons(source: ModelData, sample: Sample) -> Ints:
    """Return the ``DropReason`` of each input row."""
    reasons = np.full(len(source.table.frame), DropReason.INCOMPLETE, dtype=np.int8)
    rows = source.panel.observations(source.panel.observed)
    reasons[rows.position], reasons[source.zero_weight_rows] = (
        rows.on(sample.reason),
        DropReason.ZERO_WEIGHT,
    )
    reasons[source.unimputable_rows] = DropReason.UNIDENTIFIED
    return reasons


def missing_treatment_advice(source: ModelData) -> Iterator[str]:
    """Say what to do about units whose treatment is missing in every period, if there are any."""
    if source.n_units_without_status:
        units = counted(source.n_units_without_status, "unit")
        yield (
            f"The treatment is missing throughout {units}; if that means never treated, "
            "set it to 0."
        )


def sample_notes(source: ModelData, sample: Sample, method: str) -> Iterator[Note]:
    """Say what was left out."""
    whole, total, rules = source.panel, len(source.table.frame), sample.rules
    if lost := total - sample.panel.count(sample.panel.observed):
        parts = []
        for code, count in enumerate(np.bincount(row_reasons(source, sample))):
            if code and count:
                reason, cells = DropReason(code), sample.reason == code
                detail = counted(cells.any(axis=1).sum(), "unit")
                if reason is DropReason.INCOMPLETE:
                    detail = f"in {listed(source.missing)}"
                elif reason is DropReason.EMPTY_PERIOD:
                    detail = listed(whole.periods[cells.any(axis=0)])
                detail = f" ({detail})" * bool(cells.any() or reason is DropReason.INCOMPLETE)
                words = reason.describe(rules).capitalize()
                parts.append(f"{words}: {counted(count, 'row')}{detail}.")
        if (lost_cells := sample.reason == DropReason.UNIDENTIFIED).any():
            fitted = fittable(whole, rules) & (sample.reason == DropReason.KEPT)
            parts += filter(None, [undetermined_slopes(whole, rules, fitted, lost_cells)])
        parts += missing_treatment_advice(source)
        yield Note(
            f"Dropped {lost:,} of {total:,} rows. {' '.join(parts)} See res.dropped.",
            DroppedDataWarning,
        )
    kept = {*sample.covariates.tolist(), *sample.separating.tolist()}
    if dropped := [name for j, name in enumerate(whole.names.covariates) if j not in kept]:
        advice = _how_to_keep(sample.panel, dropped, source.effects_text)
        takes_effects = not METHODS[method].estimator.has_donor_weights
        yield Note(
            f"Dropped {counted(len(dropped), 'covariate')} that the fixed effects or the other "
            f"covariates absorb among untreated rows: {listed(dropped, 20)}."
            + "".join(advice) * takes_effects
            + " To match on them, name them in predictors."
            * ("predictors" in METHODS[method].takes),
            DroppedDataWarning,
        )
    yield from _separation_notes(sample)
    yield from _nearly_absorbed_notes(sample)
    yield from _set_aside_notes(sample.panel, rules)
    yield from input_notes(source)


def input_notes(source: ModelData) -> Iterator[Note]:
    """Yield what the formula and the table gave cause to say, whatever the estimator."""
    if source.from_outcome:
        yield Note(
            f"The right side has terms built from the outcome: {listed(source.from_outcome)}. "
            "Where they use treated outcomes, as a lag does, the counterfactual absorbs part of "
            "the effect, and the estimate is no longer the ATT.",
            IdentificationWarning,
        )
    yield from source.notes


def _separation_notes(sample: Sample) -> Iterator[Note]:
    """Say which rows a Poisson model gives a mean of zero, why, and how they enter the averages."""
    panel, rows, structure = sample.panel, sample.separated(), sample.problem.structure
    if not len(rows):
        return
    fitted, causes = sample.problem.weight > 0, []
    explained = np.zeros(len(rows), dtype=bool)
    for noun, labels, at, axis, has_effects in (
        ("unit", panel.units, rows.unit, 1, structure.unit_effects),
        ("period", panel.periods, rows.period, 0, structure.time_effects),
    ):
        zero = np.count_nonzero(fitted & (panel.y > 0), axis=axis) == 0
        if has_effects and zero.any():
            causes.append(f"{counted(zero.sum(), noun)} ({listed(labels[zero])})")
            explained |= zero[at]
    text = f"The untreated outcomes are all zero in {' and '.join(causes)}. " * bool(causes)
    if names := [panel.names.covariates[j] for j in sample.separating]:
        text += (
            "Once the zeros that the model fits exactly are removed, there is no finite slope for "
            f"{listed(names, 20)}, which the table leaves out. "
        )
    elif not explained.all():
        text += 'Covariates or terms after "|" fit some untreated zeros exactly. '
    text += f"This separation gives {counted(len(rows), 'row')} an imputed value of zero"
    if treated := np.count_nonzero(rows.on(panel.treated)):
        text += (
            f", {treated:,} of them treated. The treated rows stay in every average, each with an "
            "effect equal to its outcome. In a proportional effect they add to the observed total, "
            "but not to the imputed total"
        )
    else:
        text += ". None is treated, so they do not affect the ATT"
    warning = IdentificationWarning if treated or names else None
    yield Note(f"{text}. See res.separated.", warning)


def _nearly_absorbed_notes(sample: Sample) -> Iterator[Note]:
    """Name the kept covariates that may be absorbed, but for a rounding that their digits hide."""
    panel, problem = sample.panel, sample.standardized
    if not len(sample.covariates):
        return
    triangle, fitted = solve_triangular(problem.whitening, np.eye(len(problem.x))), problem.weight
    spread = np.array([panel.x[j][fitted > 0].std() for j in sample.covariates])
    within = np.linalg.norm(triangle, axis=0)
    left = np.minimum(within / np.maximum(spread, within), np.abs(triangle.diagonal()) / within)
    if names := [panel.names.covariates[j] for j in sample.covariates[left < _ROUNDING_SHARE]]:
        yield Note(
            "The fixed effects and the other covariates leave less than a millionth of the "
            f"variation in {listed(names, 20)}. If what is left is rounding error, the slope is "
            "meaningless: remove the covariate. For powers of a date, poly() is numerically more "
            "accurate.",
            IdentificationWarning,
        )


def _set_aside_notes(panel: Panel, rules: SampleRules) -> Iterator[Note]:
    if k := rules.carryover_rm:
        removed = counted(panel.count(panel.after_exit(1, k)), "observation")
        yield Note(f"carryover_rm={k} keeps {removed} after exits out of the fit and the ATT.")
    if k := rules.anticipation:
        removed = counted(panel.count(panel.before_onset(k)), "observation")
        yield Note(f"anticipation={k} keeps {removed} before onsets out of the fit and the ATT.")


def _how_to_keep(panel: Panel, dropped: list[str], effects: str) -> Iterator[str]:
    """Show the term that lets a unit's constant, or a period's, have an effect that varies."""
    names, seen = panel.names, panel.observed
    for axis, fixed, other, use in (
        (1, names.unit, names.time, "to let units that differ in it follow different trends"),
        (0, names.time, names.unit, "to let each unit respond to it in its own way"),
    ):
        terms = []
        slopes = " ".join(
            re.findall(rf"{re.escape(as_formula_term(str(other)))}\s*\[(.*?)\]", effects)
        )
        for name in dropped:
            x = panel.x[names.covariates.index(name)]
            low, high = (f(x, axis, where=seen, initial=end) for f, end in _EXTREMES)
            in_use = re.search(rf"(?<!\w){re.escape(as_formula_term(name))}(?!\w)", slopes)
            if (low == high).all() and np.ptp(low) > 0 and not in_use:
                terms.append(as_formula_term(name))
        if terms:
            written = ", ".join(dict.fromkeys(terms))
            yield (
                f' A covariate that is constant within "{fixed}" needs no control for its level; '
                f'{use}, write "| {as_formula_term(str(other))}[{written}]".'
            )
