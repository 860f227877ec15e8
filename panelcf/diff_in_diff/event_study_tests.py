"""What an event study's estimates before onset say: a joint test, and robust intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from panelcf._utils.arguments import int_like, window_like
from panelcf._utils.text import counted, span
from panelcf.diff_in_diff.estimates import DidEstimates
from panelcf.effects import charts
from panelcf.effects.effects import Effects
from panelcf.effects.estimates import LabelledEstimates, inference_header, variable_header
from panelcf.effects.hypothesis_tests import quadratic_form, require_se
from panelcf.errors import InferenceWarning, Note, PanelError, announce
from panelcf.fitting.inference_notes import too_few_clusters
from panelcf.inference.degrees_of_freedom import HotellingTest
from panelcf.plots.chart import Chart
from panelcf.sensitivity.inputs import read_bounds, read_study, read_target
from panelcf.sensitivity.restrictions import RestrictedEventStudy, read_restriction
from panelcf.sensitivity.results import Sensitivity, compute_intervals
from panelcf.tables.formats import format_df, format_number, format_pvalue
from panelcf.tables.printable import Plottable
from panelcf.tables.summary_table import SummaryTable


class DidPretrendTest(Plottable):
    """The result of `DidResults.pretrend_test`.

    The null is that the event study's estimates before onset are jointly zero.

    Attributes
    ----------
    periods : tuple of int
        The event times tested.
    effects : Effects
        The estimates at those event times.
    fvalue : float
        Hotelling's F statistic. With ``use_t=False`` it is the Wald statistic divided by
        ``df_num``.
    df_num : int
        The numerator degrees of freedom, which is the number of periods tested.
    df_denom : float
        The denominator degrees of freedom; infinite with ``use_t=False``.
    pvalue, f_pvalue : float
        The p-value, under two names.
    notes : tuple of str
        The notes printed below the summary table.
    """

    _PLOT = "pretrend test"

    def __init__(
        self, tested: LabelledEstimates, test: HotellingTest, title: str, notes: tuple[str, ...]
    ) -> None:
        self._tested, self._title, self.notes = tested, title, notes
        self.periods, self.effects = tuple(tested.index.tolist()), Effects(tested)
        self.fvalue, self.df_num, self.df_denom = test.fvalue, test.q, test.df_denom
        self.pvalue = self.f_pvalue = test.pvalue

    def to_frame(self) -> pd.DataFrame:
        """Return the test's statistics. For the estimate in each period, see `effects`.

        Returns
        -------
        DataFrame
            One row, with ``fvalue``, ``df_num``, ``df_denom`` and ``f_pvalue``.
        """
        names = ("fvalue", "df_num", "df_denom", "f_pvalue")
        return pd.DataFrame([{name: getattr(self, name) for name in names}], index=["pretrend"])

    def _summary_table(self) -> SummaryTable:
        names, options = self._tested.metadata.names, self._tested.options
        settings = variable_header(names) | {"Method": self._title, "Periods": span(self.periods)}
        results = {
            f"F({self.df_num}, {format_df(self.df_denom)})": format_number(self.fvalue),
            "F p-value": format_pvalue(self.pvalue),
        } | inference_header(options, names)
        verdict = "Evidence of a pretrend."
        if self.pvalue >= options.variance.alpha:
            verdict = "No evidence of a pretrend, which does not show that there is none."
        notes = [f"{verdict} res.sensitivity() gives intervals that allow for one.", *self.notes]
        return SummaryTable(
            "Test for No Pretrend", (settings, results), [self._tested.block()], notes
        )

    def _chart(self) -> Chart:
        return charts.event_study(self._tested)


def pretrend_test(found: DidEstimates, periods: object) -> DidPretrendTest:
    """Test the estimates before onset and any anticipation. See `DidResults.pretrend_test`."""
    require_se(found.settings, "The pretrend test")
    study, notes = found.event_study(), []
    times, end = study.index.to_numpy(), -found.design.anticipation - found.fit.has_reference
    first, last = int(times.min()), end
    if isinstance(periods, tuple | list | np.ndarray):
        first, last = window_like("periods", periods)
        if last > -found.design.anticipation:
            raise PanelError(f"periods must end by {-found.design.anticipation}, not at {last}.")
    elif periods is not None:
        first = end + 1 - int_like("periods", periods, 1)
    asked = (times >= first) & (times <= min(last, end))
    leads = study.take(asked & np.isfinite(study.estimates.distribution.se))
    if not (q := len(leads.index)):
        why = (
            "has a standard error, as each is based on one cluster"
            if asked.any()
            else "is selected"
        )
        raise PanelError(f"There is nothing to test: no estimate before onset {why}.")
    if periods is None and found.settings.variance.use_t:
        q = leads.estimates.distribution.dof.most_testable(q)
    while q > 1 and not _invertible(leads.take(np.arange(-q, 0))):
        q -= 1
    tested = leads.take(np.arange(-q, 0))
    wanted = int(asked.sum()) if periods is None else min(last, end) - first + 1
    if q < wanted:
        text = f"The test uses {q} of {counted(wanted, 'period')}, as the data support no more."
        notes.append(Note(text, None if periods is None else InferenceWarning))
    if too_few_clusters(found.settings.variance, tested.estimates).any():
        text = "Some periods have few clusters, so the p-value is only approximate."
        notes.append(Note(text, InferenceWarning))
    test = tested.estimates.distribution.joint(np.eye(q), tested.estimates.values)
    assert test is not None
    tested = replace(tested, metadata=replace(tested.metadata, notes=()))
    return DidPretrendTest(tested, test, found.title, announce(notes))


def _invertible(study: LabelledEstimates, tolerance: float = 1e-6) -> bool:
    """Whether there is a covariance to invert, from more treated clusters than estimates."""
    estimates = study.estimates
    enough = len(estimates.values) < estimates.clusters.count.max()
    root = estimates.distribution.root
    return bool(enough) and quadratic_form(estimates.values, root, tolerance) is not None


def sensitivity(
    found: DidEstimates,
    restriction: str,
    bounds: ArrayLike | None,
    placebo_periods: int | None,
    periods: object,
) -> Sensitivity:
    """Bound the weighted effect over ``periods``. See `DidResults.sensitivity`."""
    require_se(found.settings, "A sensitivity analysis")
    if not found.fit.has_reference:
        raise PanelError(
            "A sensitivity analysis needs estimates that are all measured from one period. Fit "
            'again with base="universal".'
        )
    read_restriction(restriction)
    limits = None if bounds is None else read_bounds(bounds)
    study, lead = found.event_study(), found.design.anticipation
    first, last = 1, int(study.index.max())
    if periods is not None:
        pair = isinstance(periods, tuple | list | np.ndarray)
        first, last = window_like("periods", periods if pair else [periods] * 2)
        if first < 1:
            raise PanelError(f"periods must be treated periods, which start at 1; got {periods!r}.")
    start = int(study.index.min())
    if placebo_periods is not None:
        start = 1 - lead - int_like("placebo_periods", placebo_periods, 2)

    def usable(low: int, high: int) -> bool:
        times = np.setdiff1d(np.arange(low, high + 1), -lead)
        at = study.index.get_indexer(pd.Index(times))
        return bool((at >= 0).all()) and _invertible(study.take(at), tolerance=1e-4)

    # Begin with what was asked for, and then widen each open end in turn for as long as possible.
    low = -lead - 1 if placebo_periods is None else start
    high = 1 if periods is None else last
    if not usable(low, high):
        raise PanelError(
            f"Periods {low} to {high} do not all have estimates with a joint covariance: some are "
            "not estimated, or have too few clusters. Use fewer periods, or another window."
        )
    for _ in range(len(study.index)):
        high += high < last and usable(low, high + 1)
        low -= low > start and usable(low - 1, high)
    notes = []
    if high < last:
        text = (
            f"The target stops at period {high} of {last}: later periods have too few observations "
            "for a joint covariance. Set periods to choose the target yourself."
        )
        notes.append(Note(text, InferenceWarning))
    if low > start:
        notes.append(
            Note(f"The placebo periods start at {low}: earlier ones have too few observations.")
        )
    times = np.arange(low, high + 1)
    estimates = study.estimates.take(study.index.get_indexer(pd.Index(times)))
    # Periods of anticipation count as treated ones that the target gives no weight.
    shifted = read_study(estimates.values, estimates.distribution.cov, times + lead, reference=0)
    table = found.fit.comparisons
    weight = table.treated.sum(axis=0) * table.emphasis
    target = {t + lead: weight[table.event_time == t].sum() for t in range(first, high + 1)}
    restricted = RestrictedEventStudy(
        original=shifted.earlier(lead),
        restricted=shifted.earlier(lead),
        df=estimates.distribution.df[times > -lead],
        restriction=restriction,
        alpha=found.settings.variance.alpha,
    )
    name = found.design.panel.names.outcome
    return compute_intervals(
        restricted, read_target(target, shifted), limits, name, announce(notes)
    )
