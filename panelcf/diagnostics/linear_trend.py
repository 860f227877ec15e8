"""The test of a linear pre-trend, and its power (Roth, 2022).

For FEct the slope is the coefficient on a trend for the treated units, added to the model of the
untreated observations (Borusyak, Jaravel and Spiess, 2024). By the Frisch-Waugh-Lovell theorem,
that is the slope of the treated units' residuals, over the share of a trend that the fixed effects
leave in them. In that form it serves every estimator and every variance.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelcf._utils.arrays import Bools, Floats
from panelcf.data.panel import NO_EVENT, Observations, Panel
from panelcf.diagnostics.base import beside_att, detectable, subgroup_att
from panelcf.effects.estimates import LabelledEstimates, Metadata
from panelcf.effects.observations import event_time_grid
from panelcf.fitting.fit import Estimates, Fit
from panelcf.inference.degrees_of_freedom import satterthwaite
from panelcf.inference.effective_clusters import ClusterCounts, EstimateClusters
from panelcf.optimize.row_regressions import RowRegressions
from panelcf.sample.estimands import Average, average, ratio, rows_to_average

# If the fixed effects leave less than this share of a trend, the rest is rounding error.
_ABSORBED = 1e-6
_NO_TEST = "There is no test of a linear trend"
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
    additive : bool
        Whether the model has fixed effects alone. Any other fits part of a trend, so that the slope
        is only what it leaves, and understates the bias.
    """

    estimate: LabelledEstimates
    periods: tuple[int, ...]
    bias_per_slope: float
    att: float
    in_logs: bool
    additive: bool

    @property
    def slope(self) -> float:
        return float(self.estimate.estimates.values[0])

    @property
    def se(self) -> float:
        return float(self.estimate.estimates.distribution.se[0])

    @property
    def pvalue(self) -> float:
        return float(self.estimate.pvalues[0])

    @property
    def units(self) -> str:
        return "in logs" if self.in_logs else "in the outcome's units"

    def detectable(self, alpha: float, power: float) -> float:
        """Return the slope that the two-sided t test finds with this chance."""
        return detectable(self.estimate, alpha, power)

    def bias_text(self, bias: float) -> str:
        """Write a bias beside the ATT."""
        return beside_att(bias, self.att).replace(" (", " in logs (" if self.in_logs else " (")

    def consequence(self) -> str:
        """Say what the trend would do to the ATT."""
        if not self.additive:
            return "The model absorbs part of any trend, so the true trend may be steeper."
        bias = self.bias_text(self.slope * self.bias_per_slope)
        return f"If it continued, it would bias the ATT by {bias}."


def linear_trend(
    fit: Fit, window: tuple[int, int] | None, where: Bools | None
) -> LinearTrend | str:
    """Estimate the slope over a window of event times, or all of them; or say why there is none."""
    panel, onset, fitted = fit.panel, event_time_grid(fit, "onset"), fit.problem.weight > 0
    first, last = window or (NO_EVENT + 1, 0)
    # A unit whose treated periods were all dropped serves as a control.
    treated = fit.sample.treated.any(axis=1, keepdims=True)
    rows = rows_to_average(panel, fitted & treated & (onset >= first) & (onset <= last), where)
    time = rows.on(_centred_time(panel, rows))
    rows, time = rows.take(np.abs(time) > 1e-9), time[np.abs(time) > 1e-9]
    if not len(rows):
        return f"{_NO_TEST}, as no unit has two of these periods."
    # Within a unit, sum(w t e) is the later periods' total less the earlier ones', weighted by |t|.
    by_distance = replace(rows, weight=rows.weight * np.abs(time))
    halves = average(fit.sample, by_distance, (time > 0).astype(np.intp), scale=fit.scale)

    tested = np.isin(np.arange(len(panel.units)), rows.unit)[:, None]
    trend = _centred_time(panel, rows_to_average(panel, fitted & tested))
    left = _left_by_fixed_effects(fit, trend)
    response = float(np.diff(_mean(fit, halves, left))[0])
    if not response > _ABSORBED * np.diff(_mean(fit, halves, trend))[0]:
        return f"{_NO_TEST}, as the model's fixed effects would absorb one."
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = float(np.diff(_on_link_scale(fit, halves))[0]) / response
        att = subgroup_att(fit, where, fit.scale)
        att_value = float(_on_link_scale(fit, att)[0])
    if not np.isfinite(slope):
        return f"{_NO_TEST}, as the earlier or the later total is zero."

    detrended = fit.with_offset(slope * trend) if refits_without_trend(fit) else fit
    means = detrended.estimate(halves)[0].logs()
    estimates = replace(
        means.take(np.array([1])),
        values=np.array([slope]),
        count=means.count.sum(keepdims=True),
        distribution=means.distribution.combine(_LATER_LESS_EARLIER / response),
    )
    if fit.variance.from_clusters and np.isfinite(means.controls.count).any():
        estimates = _against_controls(fit, estimates, fitted & ~tested)
    if fit.options.variance.enabled and not estimates.distribution.se[0] > 0:
        return f"{_NO_TEST}, as there are too few clusters to estimate its variance."
    metadata = Metadata("Linear trend before onset", panel.names)
    return LinearTrend(
        LabelledEstimates(pd.Index(["Linear trend"]), estimates, fit.options, metadata),
        periods=tuple(range(rows.on(onset).min(), rows.on(onset).max() + 1)),
        bias_per_slope=float(_mean(fit, att, left)[0]),
        att=att_value,
        in_logs=fit.sample.rules.log_link,
        additive=not (fit.solution.rank or fit.estimator.cohort_specific or fit.lam is not None),
    )


def refits_without_trend(fit: Fit) -> bool:
    """Whether the standard error comes from a refit to the outcome less the estimated trend.

    A strong trend in the residuals would vary with the share of treated units in a resample, and
    inflate it. FEct can be refitted exactly without that trend.
    """
    return (fit.estimator.is_ols or fit.sample.rules.log_link) and fit.options.variance.enabled


def _centred_time(panel: Panel, rows: Observations) -> Floats:
    """Return each cell's period less its unit's mean over ``rows``; 0 for the other units."""
    total, weight = (
        np.bincount(rows.unit, rows.weight * one, len(panel.units)) * 1.0
        for one in (panel.position[rows.period], 1)
    )
    return np.nan_to_num(panel.position - ratio(total, weight)[:, None])


def _against_controls(fit: Fit, slope: Estimates, cells: Bools) -> Estimates:
    """Hold the degrees of freedom to those of a comparison with these cells' clusters.

    A period's mean is compared with all that are still untreated, but a trend only with the units
    that do not share it, which may be far fewer.
    """
    weight = fit.problem.weight * _size(fit) * cells
    controls = ClusterCounts.from_weights(fit.clustering.total(weight)[:, None])
    distribution = slope.distribution
    if controls.count[0] < 2:
        return replace(slope, distribution=distribution.without(np.ones(1, bool)))
    if fit.options.variance.use_t:
        dof = distribution.dof
        welch = satterthwaite(EstimateClusters(slope.clusters, controls, dof.members))
        distribution = replace(distribution, dof=replace(dof, df=np.minimum(dof.df, welch.df)))
    return replace(slope, controls=controls, distribution=distribution)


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
