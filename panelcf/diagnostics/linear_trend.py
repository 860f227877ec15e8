"""The test of a linear pre-trend, and its power (Roth, 2022).

For FEct the slope is the coefficient on event time, added as a regressor to the model of the
untreated observations (Borusyak, Jaravel and Spiess, 2024). By the Frisch-Waugh-Lovell theorem,
that is the slope of the treated units' residuals, over the share of a trend that the fixed effects
leave in them. In that form it serves every estimator and every variance.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.progress import progress_stages
from panelcf._utils.text import span
from panelcf.data.panel import NO_EVENT, Observations
from panelcf.diagnostics.base import POWER, beside_att, subgroup_att
from panelcf.effects.estimates import LabelledEstimates, Metadata
from panelcf.effects.observations import event_time_grid
from panelcf.fitting.fit import Fit
from panelcf.inference.degrees_of_freedom import HotellingTest
from panelcf.optimize.row_regressions import RowRegressions
from panelcf.sample.estimands import Average, average, ratio, rows_to_average

# If the fixed effects leave less than this share of a trend, the rest is rounding error.
_ABSORBED = 1e-6
# The mean residual in the later periods, less that in the earlier ones.
_LATER_LESS_EARLIER = np.array([[-1.0, 1.0]])


@dataclass(frozen=True)
class LinearTrend:
    """The treated units' trend before onset, per period. Under a log link, all of it is in logs.

    Attributes
    ----------
    estimate : LabelledEstimates
        The slope alone.
    periods : tuple of int
        The event times that it is fitted to.
    bias_per_slope : float
        What a slope of one would add to the ATT.
    att : float
    """

    estimate: LabelledEstimates
    periods: tuple[int, ...]
    bias_per_slope: float
    att: float
    in_logs: bool

    @property
    def slope(self) -> float:
        return float(self.estimate.estimates.values[0])

    @property
    def se(self) -> float:
        return float(self.estimate.estimates.distribution.se[0])

    @property
    def pvalue(self) -> float:
        return float(self.estimate.pvalues[0])

    def detectable(self, alpha: float, power: float) -> float:
        """Return the slope that the two-sided t test finds with this chance."""
        df = float(self.estimate.estimates.distribution.df[0])
        return self.se * HotellingTest(0.0, 1, df).detectable(alpha, power)

    @property
    def detectable_bias(self) -> float:
        """The size of the bias from the trend that is found four times in five."""
        return abs(self.bias_per_slope) * self.detectable(
            self.estimate.options.variance.alpha, POWER
        )

    def bias_text(self, bias: float) -> str:
        """Write a bias beside the ATT."""
        return beside_att(bias, self.att).replace(" (", " log points (" if self.in_logs else " (")

    def describe(self) -> str:
        """Say what the slope is, and what it would do to the ATT."""
        text = (
            f"The linear trend is the slope of the treated units' residuals over periods "
            f"{span(self.periods)}. If it went on after onset, it would bias the ATT by "
            f"{self.bias_text(self.slope * self.bias_per_slope)}."
        )
        return text + " See power() for the trends that the test could miss." * (self.se > 0)


def linear_trend(
    fit: Fit, window: tuple[int, int] | None, where: Bools | None
) -> LinearTrend | str:
    """Estimate the slope over a window of event times, or all of them; or say why there is none."""
    panel, onset = fit.panel, event_time_grid(fit, "onset")
    first, last = window or (NO_EVENT + 1, 0)
    spell, fitted = _treated_spells(fit), fit.problem.weight > 0
    rows = rows_to_average(panel, fitted & (spell > 0) & (onset >= first) & (onset <= last), where)
    time = rows.on(_centred(onset, spell, rows))
    rows, time = rows.take(np.abs(time) > 1e-9), time[np.abs(time) > 1e-9]
    if not len(rows):
        return "There is no test of a linear trend, as no unit has two of these periods."
    # Within a unit, sum(w t e) is the later periods' total less the earlier ones', weighted by |t|.
    by_distance = replace(rows, weight=rows.weight * np.abs(time))
    halves = average(fit.sample, by_distance, (time > 0).astype(np.intp), scale=fit.scale)

    tested = np.isin(spell, rows.on(spell))
    trend = _centred(onset, spell * tested, rows_to_average(panel, fitted & tested))
    left = _left_by_fixed_effects(fit, trend)
    response = float(np.diff(_mean(fit, halves, left))[0])
    if not response > _ABSORBED * np.diff(_mean(fit, halves, trend))[0]:
        return "There is no test of a linear trend, as the model's fixed effects would absorb one."
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = float(np.diff(_on_link_scale(fit, halves))[0]) / response
        att = subgroup_att(fit, where, fit.scale)
        att_value = float(_on_link_scale(fit, att)[0])
    if not np.isfinite(slope):
        return "There is no test of a linear trend, as the earlier or the later total is zero."

    # A strong trend in the residuals would vary with the share of treated units in a resample, and
    # inflate the standard error. An additive model can be refitted exactly without it.
    additive = fit.estimator.is_ols or fit.sample.rules.log_link
    refits = additive and fit.options.variance.enabled
    with progress_stages(fit.options.execution.progress, "Linear trend", [refits]) as stages:
        stages.begin(fit.refit_passes)
        means = (fit.with_offset(slope * trend) if refits else fit).estimate(halves)[0].logs()
    estimates = replace(
        means.take(np.array([1])),
        values=np.array([slope]),
        count=means.count.sum(keepdims=True),
        distribution=means.distribution.combine(_LATER_LESS_EARLIER / response),
    )
    if fit.options.variance.enabled and not estimates.distribution.se[0] > 0:
        estimates = replace(
            estimates, distribution=estimates.distribution.without(np.ones(1, bool))
        )
    metadata = Metadata("Linear trend before onset", panel.names)
    times = rows.on(onset)
    return LinearTrend(
        LabelledEstimates(pd.Index(["Linear trend"]), estimates, fit.options, metadata),
        periods=tuple(range(times.min(), times.max() + 1)),
        bias_per_slope=float(_mean(fit, att, left)[0]),
        att=att_value,
        in_logs=fit.sample.rules.log_link,
    )


def _treated_spells(fit: Fit) -> Ints:
    """Number from 1 each onset whose effect is estimated, in the cells before and after it.

    Other cells have 0. Those of a unit whose treated periods were all dropped serve as controls.
    """
    panel, onset = fit.panel, event_time_grid(fit, "onset")
    cells = panel.observed & (onset != NO_EVENT)
    unit, period = np.nonzero(cells)
    start = panel.position[period] - onset[cells]
    spell = np.zeros(cells.shape, np.intp)
    spell[cells] = 1 + np.unique(unit * (np.ptp(start) + 1) + start, return_inverse=True)[1]
    return spell * np.isin(spell, spell[fit.sample.treated])


def _centred(onset: Ints, spell: Ints, rows: Observations) -> Floats:
    """Return event time less its mean over the same spell's ``rows``; 0 outside the spells."""
    total, weight = (
        np.bincount(rows.on(spell), rows.weight * one, spell.max() + 1) * 1.0
        for one in (rows.on(onset), 1)
    )
    centred: Floats = np.nan_to_num(onset - ratio(total, weight)[spell]) * (spell > 0)
    return centred


def _size(fit: Fit) -> Floats:
    """Return how far each cell's mean moves with the model's linear index, up to a factor."""
    size = fit.variance.model.cell_size
    return np.ones(fit.effect.shape) if size is None else size


def _left_by_fixed_effects(fit: Fit, trend: Floats) -> Floats:
    """Return what a trend adds to each cell's effect, once the additive model is fitted to it."""
    problem, matched = fit.sample.standardized, fit.solution.donor_weights
    weight = problem.weight * _size(fit)
    if problem.donors is None:
        return trend - problem.regression(weight).fitted(weight * trend)
    # The donors have no trend, so only the treated units' own effects take any of it.
    if matched is not None:
        baseline = matched.time_weights[matched.cohort]
        return np.asarray(trend - (trend * baseline).sum(axis=1, keepdims=True))
    own = problem.structure.own(trend.shape[1])
    return trend - RowRegressions(weight, own, own[:, :0], 0.0).coefficients(trend).T @ own.T


def _mean(fit: Fit, estimand: Average, grid: Floats) -> Floats:
    """Return how far some averages move, on the link's scale, if the cells move by ``grid``."""
    cells = estimand.unit, estimand.period
    return replace(estimand, weight=estimand.weight * _size(fit)[cells]).mean(grid[cells])


def _on_link_scale(fit: Fit, estimand: Average) -> Floats:
    values = estimand.of(fit.effect, fit.beta)
    return np.log1p(values) if fit.sample.rules.log_link else values
