"""Average effects on the treated, overall or by group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from panelcf._utils.arguments import string_like
from panelcf._utils.arrays import Ints
from panelcf._utils.text import counted, listed
from panelcf.data.panel import Observations
from panelcf.effects.estimates import LabelledEstimates, Metadata
from panelcf.effects.observations import Where, groups, select
from panelcf.errors import IdentificationWarning, Note, PanelError, announce
from panelcf.fitting.fit import Fit
from panelcf.fitting.inference_notes import (
    cluster_notes,
    group_notes,
    lost_draw_notes,
    zero_variance_notes,
)
from panelcf.formula.build import ModelData
from panelcf.sample.estimands import Average, average, rows_to_average

#: What each scale adds to a title.
SCALES = {"level": "", "proportional": ", as a share of the counterfactual", "log": ", in logs"}
#: A grouping variable: each observation's code, and the labels of the codes.
Key = tuple[Ints, pd.Index]


def treated_rows(source: ModelData, fit: Fit, where: Where | None) -> Observations:
    """Return the treated observations that carry weight and that ``where`` picks."""
    rows = fit.panel.observations(fit.sample.treated).weighted(select(source, fit, where))
    if not len(rows):
        raise PanelError("where selects no treated observation.")
    return rows


def weights_units_equally(weighting: str) -> bool:
    """Check ``weighting``, and return whether it weights units equally."""
    return string_like("weighting", weighting, ("cell", "unit")) == "unit"


def read_scale(fit: Fit, scale: str | None) -> str:
    """Check ``scale``; None stands for the one that suits the fit's family."""
    return fit.scale if scale is None else string_like("scale", scale, tuple(SCALES))


def negative_imputation_notes(fit: Fit, scale: str) -> Iterator[Note]:
    """Warn that a ratio rests on a linear model that imputes what the outcome can never be."""
    if scale != "level" and (text := _negative_imputations(fit)):
        text += f' Its effects on the {scale} scale may be badly biased. Fit with family="poisson".'
        yield Note(text, IdentificationWarning)


def _negative_imputations(fit: Fit) -> str:
    """Count the negative fitted and imputed values, if the outcome itself is never negative."""
    if fit.sample.rules.log_link:
        return ""
    rows = fit.panel.observations(fit.panel.observed)
    if (rows.outcome < 0).any():
        return ""
    count = np.count_nonzero(rows.outcome - fit.effects_of(rows) < -1e-9 * rows.outcome.max())
    return (
        f'"{fit.panel.names.outcome}" is never negative, but this linear model fits or imputes a '
        f"negative value for {counted(count, 'observation')}."
    ) * bool(count)


def _poisson_advice(fit: Fit) -> str:
    """Return what a refusal of a ratio scale adds, if the linear model is to blame."""
    cause = _negative_imputations(fit)
    return f' {cause} Consider family="poisson".' if cause else ""


def treated_effects(
    source: ModelData, fit: Fit, by: object, where: Where | None, weighting: str, scale: str | None
) -> LabelledEstimates:
    """Estimate the ATT, overall or for each group of ``by``."""
    by_unit, rows = weights_units_equally(weighting), treated_rows(source, fit, where)
    scale = read_scale(fit, scale)
    averages, index = grouped_averages(fit, rows, groups(source, fit, by, rows), by_unit, scale)
    (estimates,) = fit.estimate(averages)
    title = f"Average effect on the treated{', units weighted equally' * by_unit}{SCALES[scale]}"
    notes: tuple[str, ...] = ()
    if by is not None:
        # A table over time nearly always has few clusters at its ends, so it does not warn.
        over_time = {fit.panel.names.time, "cohort", "onset"} & set(index.names)
        notes = announce(group_notes(fit, estimates, warn=not over_time))
    elif where is not None:
        notes = announce(cluster_notes(fit, estimates, "this average"))
    elif scale != "level":  # on its own scale, the fit has counted these draws already
        notes = announce(zero_variance_notes(fit, estimates, "this average"))
        notes += announce(lost_draw_notes(fit, estimates, "this average"))
    notes += announce(negative_imputation_notes(fit, scale))
    metadata = Metadata(title, fit.panel.names, scale=scale, notes=notes)
    return LabelledEstimates(index, estimates, fit.options, metadata)


def instantaneous_effect(fit: Fit) -> LabelledEstimates:
    """Average the treated cells that come just after an onset or just before an exit."""
    panel = fit.panel
    rows = rows_to_average(panel, (panel.onset == 1) | (panel.exit == 0))
    if not len(rows):
        raise PanelError("No observation in the sample is the first or last of a treatment spell.")
    (estimates,) = fit.estimate(average(fit.sample, rows, scale=fit.scale))
    notes = announce(lost_draw_notes(fit, estimates, "this average"))
    title = f"Average instant effect of treatment changes{SCALES[fit.scale]}"
    metadata = Metadata(title, panel.names, scale=fit.scale, notes=notes)
    return LabelledEstimates(pd.Index(["AITC"]), estimates, fit.options, metadata)


def grouped_averages(
    fit: Fit, rows: Observations, keys: list[Key], by_unit: bool = False, scale: str = "level"
) -> tuple[Average, pd.Index]:
    """Return the estimands, one for each combination of the keys, and their labels."""
    group, index = cross_keys(keys)
    averages = average(fit.sample, rows, group, by_unit, scale)
    # A Poisson fit's own scale refuses nothing: a group with an imputed total of zero is NaN.
    if scale not in ("level", fit.scale):
        _check_ratios(fit, rows, averages, index)
    return averages, index


def cross_keys(keys: list[Key]) -> tuple[Ints | None, pd.Index]:
    """Number the combinations of the keys that occur, in the order of their labels."""
    if not keys:
        return None, pd.Index(["ATT"])
    group = np.zeros(len(keys[0][0]), dtype=np.intp)
    levels: list[pd.Index] = []
    for codes, labels in keys:
        group = group * len(labels) + codes
        if group.max() < 4 * len(group):
            used = np.bincount(group) > 0
            seen, group = np.flatnonzero(used), (np.cumsum(used) - 1)[group]
        else:
            seen, group = np.unique(group, return_inverse=True)
        levels = [level[seen // len(labels)] for level in levels] + [labels[seen % len(labels)]]
    return group, levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _check_ratios(fit: Fit, rows: Observations, averages: Average, index: pd.Index) -> None:
    """Refuse a ratio scale for outcomes on which it means nothing."""
    name, outcome = f'"{fit.panel.names.outcome}"', rows.outcome
    if n_invalid := np.count_nonzero(outcome < 0):
        raise PanelError(
            f'scale="{averages.scale}" needs positive outcomes, or zeros, but {name} is '
            f'negative in {counted(n_invalid, "observation")}. Use scale="level".'
        )
    if averages.scale == "log":
        for values, what in (
            (outcome, name),
            (outcome - fit.effects_of(rows), "its counterfactual"),
        ):
            if n_invalid := np.count_nonzero(values <= 0):
                raise PanelError(
                    f'scale="log" needs positive outcomes, but {what} is zero or negative in '
                    f'{counted(n_invalid, "observation")}. Use scale="proportional", which keeps '
                    "them; leaving them out would select on the outcome." + _poisson_advice(fit)
                )
    counterfactual = averages.mean(averages.outcome - averages.each(fit.effect, fit.beta))
    if (invalid_groups := counterfactual <= 1e-12 * outcome.max()).any():
        which = f" for {listed(index[invalid_groups])}" * (len(index) > 1)
        raise PanelError(
            f'scale="proportional" needs a positive average counterfactual, and that of {name} is '
            f'not{which}. Use scale="level"{", or pool groups or periods" * bool(which)}.'
            + _poisson_advice(fit)
        )
