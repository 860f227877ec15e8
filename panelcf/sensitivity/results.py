"""`robust_intervals`, the sensitivity analysis of any event study, and its result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from textwrap import fill
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from panelcf import plots
from panelcf._utils.arrays import Floats
from panelcf._utils.text import level
from panelcf.errors import PanelError
from panelcf.plots.chart import Chart
from panelcf.sensitivity.event_study import EventStudy
from panelcf.sensitivity.inputs import read_bounds, read_study, read_target
from panelcf.sensitivity.restrictions import (
    LABELS,
    RestrictedEventStudy,
    breakdown_value,
    default_bounds,
    read_restriction,
)
from panelcf.tables.formats import format_df
from panelcf.tables.printable import BriefSummary, Printable
from panelcf.tables.summary_table import Block, SummaryTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Printable):
    """Confidence intervals that allow a bounded violation of the identifying assumption.

    It is returned by `robust_intervals`, `FectResults.sensitivity` and `DidResults.sensitivity`.
    The target is a weighted average of the effects in the treated periods.

    Attributes
    ----------
    restriction : {"relative", "smooth"}
        Whether the bounds limit the relative magnitude of the violation or its second differences.
    bounds : ndarray
        The bounds on the violation.
    ci_low, ci_high : ndarray
        The limits of the robust interval at each bound.
    estimate, se : float
        The target's original estimate and standard error, which assume no violation.
    alpha : float
        One minus the confidence level.
    name : str or None
        The name of the outcome.
    notes : tuple of str
        Notes on how the target differs from the fit's ATT, and on the limits of the analysis.

    References
    ----------
    Rambachan, A. and Roth, J. (2023). A More Credible Approach to Parallel Trends. *Review of
    Economic Studies* 90(5), 2555-2591.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"], vartype="analytic")
    >>> result = res.sensitivity("smooth", bounds=[0, 0.05], periods=1)
    >>> result.to_frame().round(3)
       bound  ci_low  ci_high
    0   0.00  -0.091    0.195
    1   0.05  -0.217    0.190
    """

    restriction: str
    bounds: Floats
    ci_low: Floats
    ci_high: Floats
    estimate: float
    se: float
    alpha: float
    name: str | None
    notes: tuple[str, ...]
    _restricted_study: RestrictedEventStudy
    _weights: Floats

    def __post_init__(self) -> None:
        for values in (self.bounds, self.ci_low, self.ci_high):
            values.flags.writeable = False

    @cached_property
    def breakdown(self) -> float:
        """The breakdown value: the smallest bound at which the robust interval includes zero.

        It need not be one of `bounds`. Below it the interval excludes zero, but may have the
        opposite sign to `estimate`.
        """
        return breakdown_value(self._restricted_study.solver(self._weights))

    @property
    def _study(self) -> EventStudy:
        return self._restricted_study.original

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of `se`; infinite if the covariance is taken as known."""
        return self._restricted_study.target_df(self._weights)

    @property
    def original_ci(self) -> tuple[float, float]:
        """The usual interval, which assumes no violation."""
        half = self._restricted_study.critical_value(self._weights) * self.se
        return self.estimate - half, self.estimate + half

    @property
    def weights(self) -> pd.Series:
        """The target's weight on each treated period."""
        index = pd.Index(self._study.periods[self._study.post], name="period")
        return pd.Series(self._weights, index=index, name="weight", copy=True)

    @property
    def reference(self) -> int | None:
        """The period whose violation is fixed at zero, if there is one."""
        return self._study.reference

    def to_frame(self) -> pd.DataFrame:
        """Return the robust intervals.

        Returns
        -------
        DataFrame
            One row for each bound, with ``bound``, ``ci_low`` and ``ci_high``.
        """
        return pd.DataFrame({"bound": self.bounds, "ci_low": self.ci_low, "ci_high": self.ci_high})

    def by_period(self) -> pd.DataFrame:
        """Compute the robust intervals for each treated period separately, at the same bounds.

        Returns
        -------
        DataFrame
            One row for each period and bound, with ``period``, ``bound``, ``ci_low``, ``ci_high``,
            and the period's ``estimate``, ``se`` and ``breakdown``. The intervals are pointwise,
            not simultaneous.
        """
        frames = [
            result.to_frame().assign(
                period=period, estimate=result.estimate, se=result.se, breakdown=result.breakdown
            )
            for period, result in enumerate(self._period_results(self.bounds), 1 - self._study.lead)
        ]
        columns = ["period", "bound", "ci_low", "ci_high", "estimate", "se", "breakdown"]
        return pd.concat(frames, ignore_index=True)[columns]

    def plot(
        self,
        kind: Literal["bounds", "dynamic"] = "bounds",
        ax: Axes | None = None,
        *,
        bounds: float | list[float] | None = None,
    ) -> Axes:
        """Plot the robust intervals.

        Parameters
        ----------
        kind : {"bounds", "dynamic"}
            ``"bounds"`` draws the target's interval against the bound. ``"dynamic"`` draws the
            event study, with robust intervals for each treated period.
        ax : Axes, optional
            Where to draw; a new figure by default.
        bounds : float or list of float, optional
            The bounds to draw. The default is all of this result's bounds or, for ``"dynamic"``,
            the middle one and the largest.

        Returns
        -------
        Axes
            The matplotlib axes that hold the plot.
        """
        chosen = None if bounds is None else read_bounds(bounds)
        if kind == "bounds":
            frame = (self if chosen is None else self._recompute(self._weights, chosen)).to_frame()
            draw = partial(
                plots.estimates.robust_by_bound,
                original=self.original_ci,
                breakdown=self.breakdown,
                target=self._target_label,
            )
            x = LABELS[self.restriction].axis
        elif kind == "dynamic":
            if chosen is None:
                chosen = np.unique(self.bounds)
                chosen = chosen[[(len(chosen) - 1) // 2, -1]]
            study = self._study
            results = enumerate(self._period_results(np.unique(chosen)), 1 - study.lead)
            frame = pd.concat(
                [result.to_frame().assign(period=period) for period, result in results]
            )
            # Untreated periods take the degrees of freedom of the first treated period.
            targets = np.eye(len(self._weights))[np.maximum(study.periods + study.lead - 1, 0)]
            half = np.linalg.norm(study.root, axis=1) * list(
                map(self._restricted_study.critical_value, targets)
            )
            points = pd.DataFrame({"estimate": study.estimates, "half": half}, study.periods)
            draw = partial(plots.estimates.robust_by_period, study=points * study.scale)
            x = "Period relative to treatment"
        else:
            raise PanelError(f'kind must be "bounds" or "dynamic"; got {kind!r}.')
        y = "Effect" if self.name is None else f"Effect on {self.name}"
        chart = Chart(frame, draw, x=x, y=y, label_suffix=f"{level(self.alpha, 10)} interval")
        return plots.axes.show(chart, ax)

    def __repr__(self) -> str:
        return self._brief_summary.as_text()

    def _repr_html_(self) -> str:
        return self._brief_summary.as_html()

    def _summary_table(self) -> SummaryTable:
        labels, brief = LABELS[self.restriction], self._brief_summary
        settings = {} if self.name is None else {"Outcome": self.name}
        settings |= {
            "Target": self._target_label,
            "Restriction": labels.title,
            "Method": labels.method,
            "Reference period": "none" if self.reference is None else str(self.reference),
        }
        statistics = {
            "Confidence level": level(self.alpha, 10),
            "Estimate": f"{self.estimate:.4g}",
            "Standard error": f"{self.se:.4g}",
            "Breakdown value": f"{self.breakdown:.4g}",
        }
        block = Block(list(brief.table.columns), brief.table.to_numpy().tolist())
        if math.isfinite(self.df_inference):
            statistics["Degrees of freedom"] = format_df(self.df_inference)
        notes = [labels.meaning, self._verdict().replace("\n", " "), *self.notes]
        return SummaryTable("Sensitivity Analysis", (settings, statistics), [block], notes)

    @property
    def _brief_summary(self) -> BriefSummary:
        """The original and robust intervals, to four digits of the standard error."""
        decimals = 3 - math.floor(math.log10(self.se))
        style = f".{max(decimals, 0)}f" if -6 <= decimals <= 8 else ".4e"
        low, high = self.original_ci
        rows = {
            "bound": ["original", *(f"{bound:.4g}" for bound in self.bounds)],
            "ci_low": [format(end, style) for end in (low, *self.ci_low)],
            "ci_high": [format(end, style) for end in (high, *self.ci_high)],
        }
        subject = self._target_label if self.name is None else f"{self.name}, {self._target_label}"
        heading = f"{level(self.alpha, 10)} robust intervals under {LABELS[self.restriction].title}"
        verdict = "\n".join([self._verdict(), *(fill(note, 78) for note in self.notes)])
        return BriefSummary(f"{heading}: {subject}", pd.DataFrame(rows), verdict)

    def _verdict(self) -> str:
        if self.breakdown == 0:
            return "The interval includes zero even at a bound of 0."
        verdict = f"The interval first reaches zero at a bound of {self.breakdown:.4g}."
        at_zero = self._recompute(self._weights, np.zeros(1))
        if at_zero.ci_high[0] < 0 < self.estimate or self.estimate < 0 < at_zero.ci_low[0]:
            verdict += (
                "\nBelow that it has the opposite sign to the original estimate,"
                "\nwhich the pre-treatment violation alone overturns."
            )
        return verdict

    @property
    def _target_label(self) -> str:
        weights = self.weights[self.weights > 0]
        first, last = weights.index[0], weights.index[-1]
        if first == last:
            return f"period {first}"
        kind = "average" if np.allclose(weights, weights.iloc[0]) else "weighted average"
        if len(weights) == last - first + 1:
            return f"{kind} of periods {first} to {last}"
        return f"{kind} of {len(weights)} periods between {first} and {last}"

    def _recompute(self, weights: Floats, bounds: Floats) -> Sensitivity:
        return compute_intervals(self._restricted_study, weights, bounds, self.name, self.notes)

    def _period_results(self, bounds: Floats) -> list[Sensitivity]:
        return [self._recompute(weights, bounds) for weights in np.eye(len(self._weights))]


def compute_intervals(
    restricted_study: RestrictedEventStudy,
    weights: Floats,
    bounds: Floats | None,
    name: str | None,
    notes: tuple[str, ...] = (),
) -> Sensitivity:
    """Compute the intervals from checked input."""
    solver = restricted_study.solver(weights)
    if bounds is None:
        bounds = default_bounds(solver)
    low, high = np.transpose([solver.interval(bound) for bound in bounds.tolist()])
    estimate, se = restricted_study.original.average(weights)
    return Sensitivity(
        restriction=restricted_study.restriction,
        bounds=bounds,
        ci_low=low,
        ci_high=high,
        estimate=estimate,
        se=se,
        alpha=restricted_study.alpha,
        name=name,
        notes=notes,
        _restricted_study=restricted_study,
        _weights=weights,
    )


def robust_intervals(
    estimates: ArrayLike,
    cov: ArrayLike,
    *,
    periods: ArrayLike | None = None,
    reference: int | None = None,
    target: int | Mapping[int, float] | pd.Series | None = None,
    restriction: Literal["relative", "smooth"] = "relative",
    bounds: ArrayLike | None = None,
    alpha: float = 0.05,
    name: str | None = None,
) -> Sensitivity:
    """Compute intervals that allow a bounded violation of the identifying assumption.

    The estimates are assumed to be normal with means ``effect[t] + violation[t]`` and a known
    covariance, with no effect before treatment. The restriction bounds the violation after
    treatment in terms of the violation before it (Rambachan and Roth, 2023).

    Parameters
    ----------
    estimates : array_like, shape (n,)
        Event-study estimates, before and after treatment.
    cov : array_like, shape (n, n)
        Their joint covariance. A DataFrame is matched to the estimates by label.
    periods : array_like of int, optional
        Each estimate's event time: 1 is the first treated period and 0 the one before it.
        With the reference, they must be consecutive and include at least two periods up to 0.
        The default is the index of `estimates`, which must then be a Series.
    reference : int, optional
        The period that the estimates are measured against, usually 0. Its violation is fixed
        at zero. Leave it out of `estimates`, or list it with zero estimate and variance.
        None, the default, is for imputation estimators, which estimate every period.
    target : int, mapping or Series, optional
        One treated period, or non-negative weights by period, which are scaled to sum to one.
        The default is the equally weighted average of the treated periods. For each period
        by itself, see `Sensitivity.by_period`.
    restriction : {"relative", "smooth"}
        ``"relative"``: each period-to-period change in the violation from period 0 on is at most
        the bound times the largest such change before that. The intervals invert the conditional
        least-favourable hybrid test.
        ``"smooth"``: each second difference of the violation is at most the bound, in the
        outcome's units. The intervals are fixed-length confidence intervals.
    bounds : float or array_like, optional
        The bounds at which to compute intervals. The default is nine values from zero: up to 2
        for ``"relative"``, and past the breakdown value for ``"smooth"``.
    alpha : float
        One minus the confidence level; below 0.5.
    name : str, optional
        The outcome's name, for the summary and the plots.

    Returns
    -------
    Sensitivity
        The robust interval at each bound, and the breakdown value.

    Raises
    ------
    PanelError
        If the input cannot be used: too few or non-consecutive periods, missing values, a
        singular covariance, or an invalid option.

    References
    ----------
    Rambachan, A. and Roth, J. (2023). A More Credible Approach to Parallel Trends. *Review of
    Economic Studies* 90(5), 2555-2591.

    Examples
    --------
    >>> import numpy as np
    >>> import panelcf
    >>> result = panelcf.robust_intervals(
    ...     [0.1, -0.1, 0.0, 2.0], 0.01 * np.eye(4), periods=[-2, -1, 0, 1], bounds=[0, 1]
    ... )
    >>> result.to_frame().round(2)
       bound  ci_low  ci_high
    0    0.0    1.72     2.28
    1    1.0    1.47     2.53
    """
    read_restriction(restriction)
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 0.5:
        raise PanelError(
            f"alpha must be between 0 and 0.5; got {alpha!r}. Use 0.05 for 95% intervals."
        )
    study = read_study(estimates, cov, periods, reference)
    weights = read_target(target, study)
    given = None if bounds is None else read_bounds(bounds)
    label = None if name is None else str(name)
    restricted_study = RestrictedEventStudy(
        original=study,
        restricted=study,
        df=np.full(len(weights), np.inf),  # the covariance is taken as known
        restriction=restriction,
        alpha=float(alpha),
    )
    return compute_intervals(restricted_study, weights, bounds=given, name=label)
