"""The result of `did`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from panelcf import plots
from panelcf._utils.arguments import string_like
from panelcf._utils.arrays import Ints
from panelcf._utils.text import counted
from panelcf.diff_in_diff.description import describe
from panelcf.diff_in_diff.estimates import DidEstimates
from panelcf.diff_in_diff.event_study_tests import DidPretrendTest, pretrend_test, sensitivity
from panelcf.diff_in_diff.sample import DROP_REASONS
from panelcf.effects import charts
from panelcf.effects.effects import Effects
from panelcf.effects.estimates import (
    estimate_block,
    event_time_block,
    inference_header,
    variable_header,
)
from panelcf.effects.hypothesis_tests import InferenceMixin
from panelcf.fitting.inference_notes import too_few_clusters
from panelcf.formula.build import ModelData
from panelcf.plots.chart import Chart, PeriodRange, build_chart
from panelcf.sensitivity.results import Sensitivity
from panelcf.tables.model_comparison import Column, MaketablesMixin, term_table, untreated_mean
from panelcf.tables.summary_table import SummaryTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DidResults(InferenceMixin, MaketablesMixin):
    """The result of `did`.

    ``params`` holds the ATT under the name of the treatment. A result can be pickled, and loaded by
    the same version of panelcf.

    Attributes
    ----------
    estimator : {"cs", "sa", "stacked", "dcdh", "twfe"}
        The estimator that was used.
    notes : tuple of str
        The warnings and notes of the fit, which the summary also prints.
    """

    def __init__(
        self, source: ModelData, found: DidEstimates, reasons: Ints, notes: tuple[str, ...]
    ) -> None:
        super().__init__(found.params)
        self._source, self._found, self._reasons = source, found, reasons
        self.estimator, self.notes = found.estimator, notes

    @property
    def att(self) -> float:
        """The average effect over the treated observations.

        For ``"stacked"`` it is the average over the window, for ``"dcdh"`` the average total
        effect, and for ``"twfe"`` the coefficient of the static regression.
        """
        return float(self._estimates.values[0])

    @property
    def nobs(self) -> int:
        """The number of rows that enter any comparison."""
        return int(np.count_nonzero(self._reasons == 0))

    @property
    def n_units(self) -> int:
        """The number of units that enter any comparison."""
        return int(np.count_nonzero(self._found.fit.used.any(axis=1)))

    @property
    def n_periods(self) -> int:
        """The number of periods that enter any comparison."""
        return int(np.count_nonzero(self._found.fit.used.any(axis=0)))

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows of the data that enter no comparison, with a column ``reason``."""
        rows = self._source.table.frame.iloc[np.flatnonzero(self._reasons)]
        words = np.array(DROP_REASONS, dtype=object)[self._reasons[self._reasons > 0]]
        return rows.rename(columns={"reason": "reason_"}).assign(reason=words)

    def dynamic(
        self,
        *,
        by: str | None = None,
        balance: tuple[int, int] | None = None,
        cumulative: bool = False,
        bins: tuple[int | None, int | None] | None = None,
        origin: int = 1,
    ) -> Effects:
        """Return the event study: the average effect at each event time.

        Parameters
        ----------
        by : {"cohort"}, optional
            Estimate a separate event study for each cohort. For ``"cs"`` these are the group-time
            average treatment effects.
        balance : (int, int), optional
            The first and last event time to keep. Only the cohorts that have an estimate at every
            event time in this window are used.
        cumulative : bool
            Whether to return the cumulative sum of the effects, from the first treated period.
        bins : (int, int), optional
            The first and last event time, into which all earlier and all later ones are pooled. Use
            None for an end that should not be pooled.
        origin : {1, 0}
            The event time of the first treated period, in the result and in ``balance`` and
            ``bins``.

        Returns
        -------
        Effects
            The estimates by event time. A common base period appears as a row of zero, except in a
            cumulative sum.
        """
        return Effects(self._found.event_study(by, balance, cumulative, bins, origin))

    def effects(self, by: Any = None) -> Effects:
        """Return the ATT, or the average effects by cohort or period.

        Parameters
        ----------
        by : str or list of str, optional
            ``"cohort"``, the name of the time column, or a list of both. ``"cs"`` and ``"sa"``
            allow either, and ``"stacked"`` only ``"cohort"``. By default the result is the ATT.

        Returns
        -------
        Effects
            One estimate for each group.
        """
        return Effects(self._found.effects(by))

    def pretrend_test(self, periods: int | tuple[int, int] | None = None) -> DidPretrendTest:
        """Test that the event study's estimates before onset are jointly zero.

        Parameters
        ----------
        periods : int or (int, int), optional
            The number of estimates to test, counting back from onset, or the first and last event
            time. The default is all those that have a standard error. With ``use_t``, that window
            is shortened until the F test's denominator degrees of freedom are at least the number
            of periods tested.

        Returns
        -------
        DidPretrendTest
            The F statistic, its p-value and the estimates tested.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.did("l_homicide ~ post", data, ["sid", "year"])
        >>> test = res.pretrend_test(periods=3)
        >>> test.periods
        (-3, -2, -1)
        >>> print(f"F = {test.fvalue:.2f}, p = {test.pvalue:.2f}")
        F = 2.32, p = 0.11
        """
        return pretrend_test(self._found, periods)

    def sensitivity(
        self,
        restriction: Literal["relative", "smooth"] = "relative",
        bounds: ArrayLike | None = None,
        placebo_periods: int | None = None,
        periods: int | tuple[int, int] | None = None,
    ) -> Sensitivity:
        """Compute confidence intervals that allow a bounded violation of parallel trends.

        Parameters
        ----------
        restriction : {"relative", "smooth"}
            Whether to bound the relative magnitude of the violation or its second differences, as
            in `robust_intervals`.
        bounds : float or array_like, optional
            The bounds at which to compute intervals, as in `robust_intervals`.
        placebo_periods : int, optional
            The number of periods before onset to use, including the base period; at least 2. The
            default is as many as keep the covariance matrix invertible.
        periods : int or (int, int), optional
            One treated period, or the first and last. The target is their average effect, weighted
            by their numbers of treated observations. The default is as many as keep the covariance
            matrix invertible.

        Returns
        -------
        Sensitivity
            The robust interval at each bound, and the breakdown value.

        References
        ----------
        Rambachan, A. and Roth, J. (2023). A More Credible Approach to Parallel Trends. *Review of
        Economic Studies* 90(5), 2555-2591.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.did("l_homicide ~ post", data, ["sid", "year"])
        >>> result = res.sensitivity("smooth", bounds=[0, 0.05], placebo_periods=3, periods=1)
        >>> result.to_frame().round(3)
           bound  ci_low  ci_high
        0   0.00  -0.091    0.195
        1   0.05  -0.217    0.190
        """
        return sensitivity(self._found, restriction, bounds, placebo_periods, periods)

    def plot(self, kind: str = "gap", ax: Axes | None = None, **options: Any) -> Axes:
        """Plot the estimates with their confidence intervals.

        Parameters
        ----------
        kind : {"gap", "cumulative", "calendar", "cohort"}
            The event study, its cumulative sum, the effects by period, or the effects by cohort.
        ax : Axes, optional
            Where to draw; a new figure by default.
        **options
            As in `FectResults.plot`. Every kind takes ``periods`` and ``simultaneous``. ``"gap"``
            and ``"cumulative"`` also take ``by`` and ``origin``, and ``"gap"`` takes ``bins`` and
            ``truth``.

        Returns
        -------
        Axes
            The matplotlib axes that hold the plot.
        """
        return plots.axes.show(self._chart(kind, options), ax)

    def plot_data(self, kind: str = "gap", **options: Any) -> pd.DataFrame:
        """Return the numbers that `plot` draws with the same arguments.

        Parameters
        ----------
        kind : {"gap", "cumulative", "calendar", "cohort"}
            The event study, its cumulative sum, the effects by period, or the effects by cohort.
        **options
            As in `plot`.

        Returns
        -------
        DataFrame
            One row for each estimate in the plot.
        """
        return self._chart(kind, options).frame

    def describe(self) -> str:
        """Describe this estimate in a paragraph, for the methods section of a paper.

        It states the sample, the estimator, the comparison units and the standard errors, with
        author-year citations. The manual's bibliography has the full references.

        Returns
        -------
        str
            One paragraph of plain text.
        """
        return describe(self._source, self._found, self.dropped)

    def _chart(self, kind: str, options: dict[str, Any]) -> Chart:
        maker = _CHARTS[string_like("kind", kind, list(_CHARTS))]
        return build_chart(kind, maker, options, self._found)

    def _summary_table(self, alpha: float | None = None) -> SummaryTable:
        found, names = self._found, self._found.design.panel.names
        model = variable_header(names) | {"Estimator": self.estimator} | found.fit.settings
        if found.options.window is not None:
            model["Window"] = f"{found.options.window[0]} to {found.options.window[1]}"
        if self._source.effects_text:
            model["Further effects"] = self._source.effects_text
        if (weights := self._source.columns.agg_weights) is not None:
            model["Weights"] = str(weights)
        sample = {
            "No. observations": f"{self.nobs:,}",
            "Treated observations": f"{self._estimates.count[0]:,}",
            "Rows dropped": f"{len(self._reasons) - self.nobs:,}",
            f"Units ({names.unit})": f"{self.n_units:,}",
            "Treated units": f"{self._n_treated_units:,}",
            f"Periods ({names.time})": f"{self.n_periods:,}",
            **inference_header(found.settings, names),
        }
        if "Clustered by" in sample:
            clusters = found.design.clustering.codes[found.fit.used.any(axis=1)]
            sample["Clustered by"] += f" ({len(np.unique(clusters)):,})"
        rows = found.params.rows(alpha)
        blocks = [estimate_block("", [f"ATT ({names.treatment})"], rows, found.settings, alpha)]
        notes = [*self.notes, f"The ATT averages over {found.fit.target}."]
        if (found.fit.comparisons.event_time > 0).any():
            block, legend = event_time_block(found.event_study(), alpha)
            if block is not None:
                blocks.append(block)
                notes.append(" ".join([legend, *found.event_time_notes()]))
        return SummaryTable(found.params.metadata.title, (model, sample), blocks, notes)

    @property
    def _n_treated_units(self) -> int:
        found = self._found
        return int(np.count_nonzero((found.fit.used & found.design.panel.treated).any(axis=1)))

    def _as_column(self) -> Column:
        found, panel = self._found, self._found.design.panel
        facts: dict[str, Any] = {
            "unit_effects": "Yes",
            "time_effects": "Yes",
            "further_effects": self._source.effects_text or "No",
            "weighted": "No" if self._source.columns.agg_weights is None else "Yes",
            "N": self.nobs,
            "n_units": self.n_units,
            "n_treated_units": self._n_treated_units,
            "n_periods": self.n_periods,
            "untreated_mean": untreated_mean(
                panel.y, found.fit.used & ~panel.treated, found.design.weight
            ),
        }
        remarks = [f"{found.title}, averaged over {found.fit.target}"]
        if len(panel.x):
            remarks.append(f"{counted(len(panel.x), 'covariate')} in the formula")
        if too_few_clusters(found.settings.variance, self._estimates)[0]:
            remarks.append("too few clusters for a reliable standard error")
        if lead := found.design.anticipation:
            remarks.append(f"allows for {counted(lead, 'period')} of anticipation")
        enabled = found.settings.variance.enabled
        return Column(
            outcome=panel.names.outcome,
            terms=term_table(self.params, self.bse, self.pvalues, found.params.interval),
            errors="analytic" if enabled else None,
            cluster=str(panel.names.cluster) if enabled else None,
            facts=facts,
            remarks=tuple(remarks),
        )


def did_column(res: DidResults) -> Column:
    """Return a result as a column of a model comparison, for use elsewhere in the package."""
    return res._as_column()  # noqa: SLF001


def _gap(
    found: DidEstimates,
    *,
    periods: PeriodRange = None,
    by: str | None = None,
    simultaneous: bool = False,
    truth: Any = None,
    bins: Any = None,
    origin: int = 1,
) -> Chart:
    study = found.event_study(by, bins=bins, origin=origin)
    periods = charts.observed_window(study) if periods is None else periods
    return charts.event_study(study, periods=periods, simultaneous=simultaneous, truth=truth)


def _cumulative(
    found: DidEstimates,
    *,
    periods: PeriodRange = None,
    by: str | None = None,
    simultaneous: bool = False,
    origin: int = 1,
) -> Chart:
    study = found.event_study(by, cumulative=True, origin=origin)
    periods = charts.observed_window(study) if periods is None else periods
    return charts.event_study(study, periods=periods, simultaneous=simultaneous)


def _calendar(
    found: DidEstimates, *, periods: PeriodRange = None, simultaneous: bool = False
) -> Chart:
    return charts.over_time(found.effects("time"), periods=periods, simultaneous=simultaneous)


def _cohort(
    found: DidEstimates, *, periods: PeriodRange = None, simultaneous: bool = False
) -> Chart:
    return charts.over_time(found.effects("cohort"), periods=periods, simultaneous=simultaneous)


_CHARTS: dict[str, Callable[..., Chart]] = {
    "gap": _gap,
    "cumulative": _cumulative,
    "calendar": _calendar,
    "cohort": _cohort,
}
