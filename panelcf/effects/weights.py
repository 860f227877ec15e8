"""The conventional regression, and the weights that it puts on the treated observations."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelcf.effects.cells import cell_frame
from panelcf.effects.labelled import variable_facts
from panelcf.errors import PanelError
from panelcf.output import plots
from panelcf.output.chart import Chart
from panelcf.output.formats import figure
from panelcf.output.printable import Plottable
from panelcf.output.sheet import Block, Sheet
from panelcf.panel.build import Source
from panelcf.panel.panel import Names, Panel
from panelcf.solvers.additive import Additive
from panelcf.solvers.problem import Structure

if TYPE_CHECKING:
    from linearmodels.panel.results import PanelEffectsResults


class TwfeWeights(Plottable):
    """The weight that the two-way fixed effects coefficient gives each treated observation.

    The weights sum to one. Under parallel trends the coefficient estimates the sum of the
    effects under them (de Chaisemartin and D'Haultfoeuille, 2020).
    """

    _PLOT = "weights"

    def __init__(self, frame: pd.DataFrame, names: Names) -> None:
        self._frame, self._names = frame, names

    @property
    def weights(self) -> pd.Series:
        """One weight per treated row, on the input's index."""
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
        """Return the two index columns, ``onset`` and ``weight`` for each treated row."""
        return self._frame.copy()

    def _sheet(self) -> Sheet:
        weights = self.weights
        signs = {"Positive": weights > 0, "Negative": weights < 0, "Zero": weights == 0}
        rows = [
            [sign, f"{mask.sum():,}", f"{mask.mean():.1%}", figure(weights[mask].sum())]
            for sign, mask in signs.items()
            if mask.any() or sign != "Zero"
        ]
        facts = variable_facts(self._names)
        sizes = {
            "Treated observations": f"{len(weights):,}",
            "Equal weight": figure(1 / len(weights)),
        }
        note = (
            "Where effects differ between observations, unequal weights move the coefficient away "
            "from the ATT, and negative ones can reverse its sign."
        )
        block = Block(["Weights", "obs", "share", "sum"], rows)
        return Sheet(
            "Weights of the Two-Way Fixed Effects Regression", (facts, sizes), [block], [note]
        )

    def _chart(self) -> Chart:
        note = f"{self.n_negative:,} of {len(self._frame):,} weights are negative"
        note += f";  they sum to {self.sum_negative:.3g}" * (self.n_negative > 0)
        draw = partial(plots.verdicts.twfe_weights, note=note)
        return Chart(self._frame, draw, "TWFE weight (1 = equal weight)", "Treated observations")


def _conventional(source: Source, for_inference: bool = False) -> tuple[Panel, Additive]:
    """Return the complete rows, and their regression on the covariates and then the treatment."""
    panel = source.panel
    used = panel.observed if panel.fit_weight is None else panel.observed & (panel.fit_weight > 0)
    panel = panel.keep(used)[0]
    weight = panel.observed * (1.0 if panel.fit_weight is None else panel.fit_weight)
    columns = np.concatenate([panel.x, (panel.treated * 1.0)[None]])
    additive = Structure(True, True).regression(weight, columns)
    if additive.rank >= np.count_nonzero(weight) and for_inference:
        raise PanelError(
            "The two-way regression fits every row exactly, so it has no standard errors."
        )
    if len(panel.x) not in additive.kept:
        raise PanelError(
            "Unit effects, period effects and the covariates absorb the treatment, so the "
            "two-way regression has no coefficient for it."
        )
    return panel, additive


def twfe(source: Source) -> PanelEffectsResults:
    """Regress the outcome on the treatment, the covariates and both sets of effects."""
    from panelcf.effects.regression import TwoWayResults

    panel, additive = _conventional(source, for_inference=True)
    cells, names = panel.observed, panel.names
    unit, period = np.nonzero(cells)
    dated = panel.periods.dtype.kind in "iufM" and isinstance(panel.periods.dtype, np.dtype)
    periods = panel.periods if dated else pd.Index(panel.position, name=names.time)
    index = pd.MultiIndex.from_arrays([panel.units[unit], periods[period]])
    columns = {names.treatment: panel.treated[cells] * 1.0}
    columns |= {names.covariates[j]: panel.x[j][cells] for j in additive.kept[:-1]}
    centred = panel.y - np.average(panel.y, weights=additive.weight)
    outcome = centred - additive.effects.fitted(additive.weight * centred)
    within = np.vstack([np.roll(additive.within[:, cells], 1, axis=0), outcome[cells]]).T
    if len(np.unique(panel.cluster)) < 2:
        raise PanelError("The two-way regression needs two clusters for its standard errors.")
    return TwoWayResults.fit(
        pd.Series(panel.y[cells], index, name=names.outcome),
        pd.DataFrame(columns, index),
        pd.DataFrame(within, index, [*columns, names.outcome]),
        None if panel.fit_weight is None else pd.Series(additive.weight[cells], index),
        pd.Series(panel.cluster[unit], index),
    )


def twfe_weights(source: Source) -> TwfeWeights:
    """Weight each treated cell by its treatment's residual on the effects and covariates."""
    panel, full = _conventional(source)
    weight, kept = full.weight, full.kept[:-1]
    additive = Structure(True, True).regression(weight, panel.x[kept])
    residual = panel.treated - additive.fitted(weight * panel.treated)
    residual[np.abs(residual) < 1e-11] = 0  # so that rounding is not counted as a negative weight
    cells = panel.observed & panel.treated
    shares = weight * residual / (weight * residual)[cells].sum()
    frame = cell_frame(source, panel, cells, {"onset": panel.onset, "weight": shares})
    return TwfeWeights(frame, panel.names)
