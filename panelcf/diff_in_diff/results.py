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
    """A difference-in-differences estimate. Made by `did`.

    ``params`` holds the ATT under the treatment's name. A result pickles, within one version of
    panelcf.

    Attributes
    ----------
    estimator : str
    notes : tuple of str
        Everything that the fit warned about or that its summary remarks on.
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
        """The number of units among them."""
        return int(np.count_nonzero(self._found.fit.used.any(axis=1)))

    @property
    def n_periods(self) -> int:
        """The number of periods among them."""
        return int(np.count_nonzero(self._found.fit.used.any(axis=0)))

    @property
    def dropped(self) -> pd.DataFrame:
        """The other rows of the data, with a column ``reason``."""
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
        """Return the event study, with the base period as a row that is zero.

        Parameters
        ----------
        by : {"cohort"}, optional
            Gives each cohort its own: for ``"cs"``, the group-time effects.
        balance : (int, int), optional
            Keep only this window, and the cohorts that have an estimate all through it.
        cumulative : bool
            Whether to give the running sum of the effects from the first treated period.
        bins : (int, int), optional
            The first and last event time, which then average all earlier and all later ones. None
            leaves an end as it is.
        origin : {1, 0}
            The number of the first treated period, in the result and in ``balance`` and ``bins``.
        """
        return Effects(self._found.event_study(by, balance, cumulative, bins, origin))

    def effects(self, by: Any = None) -> Effects:
        """Return the ATT, or the average effects ``by`` ``"cohort"``, the time column or both.

        ``"cs"`` and ``"sa"`` define both kinds, and ``"stacked"`` those by cohort.
        """
        return Effects(self._found.effects(by))

    def pretrend_test(self, periods: int | tuple[int, int] | None = None) -> DidPretrendTest:
        """Test that the event study's estimates before onset are all zero.

        Parameters
        ----------
        periods : int or (int, int), optional
            How many of the last ones to test, or the first and last event time. By default all
            that have a standard error, but with ``use_t`` the window is shortened until the F
            test's denominator degrees of freedom are at least the number of periods tested.
        """
        return pretrend_test(self._found, periods)

    def sensitivity(
        self,
        restriction: Literal["relative", "smooth"] = "relative",
        bounds: ArrayLike | None = None,
        placebo_periods: int | None = None,
        periods: int | tuple[int, int] | None = None,
    ) -> Sensitivity:
        """Return intervals that allow a bounded violation (Rambachan and Roth, 2023).

        Parameters
        ----------
        restriction, bounds
            As in `robust_intervals`.
        placebo_periods : int, optional
            How many periods before onset serve as evidence, the base period included; by default
            all that enough clusters support.
        periods : int or (int, int), optional
            The treated periods whose count-weighted average is the target; by default all that
            enough clusters support.
        """
        return sensitivity(self._found, restriction, bounds, placebo_periods, periods)

    def plot(self, kind: str = "gap", ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the estimates, and return the Axes.

        Parameters
        ----------
        kind : {"gap", "cumulative", "calendar", "cohort"}
            The event study, its running sum, or the effects by period or by cohort.
        ax : Axes, optional
        **options
            ``periods`` and ``simultaneous``, and for the first two kinds ``by`` and ``origin``, as
            in `FectResults.plot`. The event study also takes ``bins`` and ``truth``.
        """
        return plots.axes.show(self._chart(kind, options), ax)

    def plot_data(self, kind: str = "gap", **options: Any) -> pd.DataFrame:
        """Return the numbers that `plot` draws with the same arguments."""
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
