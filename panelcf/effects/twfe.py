"""The two-way fixed effects (TWFE) regression, and its weights on treated observations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.text import counted, quoted
from panelcf.data.panel import Names, Panel
from panelcf.effects.estimates import variable_header
from panelcf.effects.observations import row_frame
from panelcf.errors import InferenceWarning, Note, PanelError
from panelcf.estimators.problem import EffectStructure
from panelcf.fitting.choose_variance import ENOUGH_TREATED
from panelcf.formula.build import ModelData
from panelcf.optimize.least_squares import AdditiveRegression
from panelcf.plots.chart import Chart
from panelcf.sample.rules import within_cell_moments
from panelcf.tables.formats import format_number
from panelcf.tables.model_comparison import Column, regression_column, untreated_mean
from panelcf.tables.printable import Plottable
from panelcf.tables.summary_table import Block, SummaryTable

if TYPE_CHECKING:
    from linearmodels.panel.results import PanelEffectsResults

_TWO_WAY = EffectStructure(unit_effects=True, time_effects=True)


class TwfeWeights(Plottable):
    """The weight that the two-way fixed effects coefficient gives each treated observation.

    It is returned by `FectResults.twfe_weights`. The weights sum to one. Under parallel trends, the
    coefficient estimates the weighted sum of the treatment effects (de Chaisemartin and
    D'Haultfoeuille, 2020), so negative weights can reverse its sign.
    """

    _PLOT = "weights"

    def __init__(self, frame: pd.DataFrame, names: Names) -> None:
        self._frame, self._names = frame, names

    @property
    def weights(self) -> pd.Series:
        """The weight of each treated row, on the index of the input."""
        return self._frame.iloc[:, -1].copy()

    @property
    def n_negative(self) -> int:
        """The number of negative weights."""
        return int((self.weights < 0).sum())

    @property
    def share_negative(self) -> float:
        """The share of treated observations whose weight is negative."""
        return self.n_negative / len(self._frame)

    @property
    def sum_negative(self) -> float:
        """The sum of the negative weights."""
        return float(self.weights.clip(upper=0).sum())

    def to_frame(self) -> pd.DataFrame:
        """Return the weights as a DataFrame.

        Returns
        -------
        DataFrame
            One row per treated observation, with the unit and time columns, the event time
            ``onset`` and the ``weight``.
        """
        return self._frame.copy()

    def _summary_table(self) -> SummaryTable:
        weights = self.weights
        signs = {"Positive": weights > 0, "Negative": weights < 0, "Zero": weights == 0}
        rows = [
            [sign, f"{mask.sum():,}", f"{mask.mean():.1%}", format_number(weights[mask].sum())]
            for sign, mask in signs.items()
            if mask.any() or sign != "Zero"
        ]
        variables = variable_header(self._names)
        sizes = {
            "Treated observations": f"{len(weights):,}",
            "Equal weight": format_number(1 / len(weights)),
        }
        note = (
            "Where effects differ between observations, unequal weights move the coefficient away "
            "from the ATT, and negative ones can reverse its sign."
        )
        block = Block(["Weights", "obs", "share", "sum"], rows)
        return SummaryTable(
            "Weights of the Two-Way Fixed Effects Regression", (variables, sizes), [block], [note]
        )

    def _chart(self) -> Chart:
        note = f"{self.n_negative:,} of {len(self._frame):,} weights are negative"
        note += f";  they sum to {self.sum_negative:.3g}" * (self.n_negative > 0)
        draw = partial(plots.diagnostics.twfe_weights, note=note)
        return Chart(
            self._frame, draw, x="TWFE weight (1 = equal weight)", y="Treated observations"
        )


def _two_way_regression(
    source: ModelData, for_inference: bool = False
) -> tuple[Panel, AdditiveRegression]:
    """Return the complete rows, and their regression on the covariates and then the treatment."""
    panel = source.panel
    used = panel.observed if panel.fit_weight is None else panel.observed & (panel.fit_weight > 0)
    panel = panel.keep(used)[0]
    weight = panel.observed * (1.0 if panel.fit_weight is None else panel.fit_weight)
    columns = np.concatenate([panel.x, (panel.treated * 1.0)[None]])
    if (within_cells := within_cell_moments(panel)) is not None:
        within_cells = replace(
            within_cells, x=np.vstack([within_cells.x, np.zeros_like(within_cells.y)])
        )
    rounding = np.pad(panel.rounding, [(0, 0), (0, 1)])
    additive = _TWO_WAY.regression(weight, columns, within_cells, rounding)
    if additive.rank >= panel.count(panel.observed) and for_inference:
        raise PanelError(
            "The two-way regression fits every row exactly, so it has no standard errors."
        )
    if len(panel.x) not in additive.kept:
        raise PanelError(
            "Unit effects, period effects and the covariates absorb the treatment, so the "
            "two-way regression has no coefficient for it."
        )
    return panel, additive


def twfe(source: ModelData) -> PanelEffectsResults:
    """Regress the outcome on the treatment, the covariates and both sets of effects."""
    from panelcf.effects.twfe_results import TwoWayResults

    if source.panel.respondents is not None:
        raise PanelError(
            "twfe() returns a result of linearmodels, which takes one row for each unit and "
            "period. For cross-sections use pyfixest's feols, or statsmodels' ols with dummies."
        )
    panel, additive = _two_way_regression(source, for_inference=True)
    rows, names, kept = panel.observations(panel.observed), panel.names, additive.kept[:-1]
    dated = panel.periods.dtype.kind in "iufM" and isinstance(panel.periods.dtype, np.dtype)
    periods = panel.periods if dated else pd.Index(panel.position, name=names.time)
    units = panel.units.map(quoted) if names.unit_columns[1:] else panel.units
    index = pd.MultiIndex.from_arrays([units[rows.unit], periods[rows.period]])
    labels = [names.treatment, *(names.covariates[j] for j in kept)]
    x = np.vstack([rows.on(panel.treated) * 1.0, rows.on(panel.x[kept])])
    centred = panel.y - np.average(panel.y, weights=additive.weight)
    outcome = centred - additive.effects.fitted(additive.weight * centred)
    within = np.vstack([np.roll(rows.on(additive.within), 1, axis=0), rows.on(outcome)])
    dimensions = (
        rows.on(panel.cell_clusters) if len(panel.cell_clusters) else panel.cluster[None, rows.unit]
    )
    if min(len(np.unique(codes)) for codes in dimensions) < 2:
        raise PanelError("The two-way regression needs two clusters for its standard errors.")
    return TwoWayResults.fit(
        y=pd.Series(rows.outcome, index, name=names.outcome),
        x=pd.DataFrame(x.T, index, labels),
        within=pd.DataFrame(within.T, index, [*labels, names.outcome]),
        weights=None if panel.fit_weight is None else pd.Series(rows.on(additive.weight), index),
        clusters=pd.DataFrame(dimensions.T, index),
    )


def twfe_column(result: PanelEffectsResults) -> Column:
    """Describe a result of `twfe`, whose first regressor is the treatment, for a table."""
    column, model = regression_column(result), result.model
    treated, outcome = model.exog.values2d[:, 0] == 1, model.dependent.values2d[:, 0]
    facts = {
        "n_treated_units": len(np.unique(model.dependent.entity_ids[treated])),
        "untreated_mean": untreated_mean(outcome, ~treated, model.weights.values2d[:, 0]),
    }
    return replace(column, facts=column.facts | facts)


def twfe_notes(panel: Panel, result: PanelEffectsResults) -> Iterator[Note]:
    """Say if the treatment's coefficient rests on too few clusters for a clustered variance."""
    if result.std_errors.isna().all():
        yield Note(
            "The two-way regression has no standard errors: nothing varies between its clusters, "
            "as happens when the controls' outcomes never vary.",
            InferenceWarning,
        )
        return
    used = panel.observed if panel.fit_weight is None else panel.observed & (panel.fit_weight > 0)
    on, off = used & panel.treated, used & ~panel.treated
    # A unit that is always treated serves the regression as a control.
    treated = on & off.any(axis=1, keepdims=True)
    arms = {"treated": treated, "comparison": used & ~treated & treated.any(axis=0)}
    dimensions = (
        panel.cell_clusters if len(panel.cell_clusters) else [panel.cluster[:, None] * used]
    )
    for arm, cells in arms.items():
        if (
            0
            < (count := min(len(np.unique(codes[cells])) for codes in dimensions))
            < ENOUGH_TREATED
        ):
            yield Note(
                f"With only {counted(count, f'{arm} cluster')}, the clustered standard error of "
                "the two-way regression can be far too small, and so can its p-value. Report its "
                "coefficient alone, and use the standard errors of fect().",
                InferenceWarning,
            )


def twfe_weights(source: ModelData) -> TwfeWeights:
    """Weight each treated row by its treatment's residual on the effects and covariates."""
    panel, full = _two_way_regression(source)
    rows, kept = panel.observations(panel.observed), full.kept[:-1]
    within_cells = within_cell_moments(panel)
    within_cells = within_cells and within_cells.covariates(kept)
    x, rounding = panel.x[kept], panel.rounding[:, kept]
    additive = _TWO_WAY.regression(full.weight, x, within_cells, rounding)
    weight, rhs = rows.on(full.weight), full.weight * panel.treated
    residual = rows.on(panel.treated - additive.fitted(rhs))
    if rows.gaps is not None:
        weight = weight * rows.share
        residual = residual - additive.slopes(rhs) @ rows.gaps[1 + kept]
    residual[np.abs(residual) < 1e-11] = 0  # so that rounding is not counted as a negative weight
    treated = rows.on(panel.treated)
    rows, shares = rows.take(treated), (weight * residual)[treated]
    columns = {"onset": rows.on(panel.onset), "weight": shares / shares.sum()}
    return TwfeWeights(row_frame(source, panel, rows, columns), panel.names)
