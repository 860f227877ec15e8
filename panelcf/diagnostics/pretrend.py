"""The test for no pretrend: are the average prediction errors before onset all zero?"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ncfdtr

from panelcf import plots
from panelcf._utils.arguments import bool_like, float_like, int_like, window_like
from panelcf._utils.arrays import Bools, Ints
from panelcf._utils.progress import progress_stages
from panelcf._utils.text import counted, span
from panelcf.diagnostics.base import (
    EquivalenceTest,
    Threshold,
    equivalence_range,
    error_label,
    explained_verdict,
    one_cluster_error,
    range_text,
    tost_intervals,
    zero_total_error,
)
from panelcf.diagnostics.linear_trend import LinearTrend, linear_trend, refits_without_trend
from panelcf.effects.averages import SCALES, negative_imputation_notes
from panelcf.effects.effects import Effects
from panelcf.effects.estimates import LabelledEstimates, Metadata, inference_header
from panelcf.effects.event_studies import by_event_time
from panelcf.effects.hold_out import hold_out_each
from panelcf.effects.hypothesis_tests import quadratic_form, require_se
from panelcf.effects.observations import event_study_cells
from panelcf.errors import (
    InferenceWarning,
    Note,
    PanelError,
    announce,
)
from panelcf.fitting.fit import Estimates, Fit
from panelcf.fitting.inference_notes import (
    lost_draw_notes,
    too_few_clusters,
    two_way_notes,
    why_noiseless,
)
from panelcf.inference import effective_clusters
from panelcf.inference.degrees_of_freedom import HotellingTest
from panelcf.plots.chart import Chart
from panelcf.sample.estimands import Average, rows_to_average
from panelcf.tables.formats import format_df, format_number, format_pvalue
from panelcf.tables.summary_table import SummaryTable

Periods = int | tuple[int, int] | None
SLOPE_COLUMNS = ("slope", "slope_se", "slope_pvalue")
# With fewer bootstrap draws than this for each period tested, the F test rejects too often.
_MIN_DRAWS_PER_PERIOD = 10
# Over more periods, an unusual treated unit differs from every control that the parametric
# bootstrap draws its errors from.
_MAX_PARAMETRIC_PERIODS = 3
# The largest true size of a 5% test, by ``use_t``, at which the paper's ``n`` is kept.
_TOLERATED_SIZE = {True: 0.055, False: 0.075}


class PretrendTest(EquivalenceTest):
    """The result of `FectResults.pretrend_test`.

    It has an F test that the mean prediction errors before onset are jointly zero, two equivalence
    tests, and a t test of a linear trend.

    Attributes
    ----------
    effects : Effects
        The mean prediction error in each tested period.
    fvalue, f_pvalue : float
        The F statistic and its p-value. For ``q`` means ``d`` with covariance ``V``, the statistic
        is ``(n - q) / ((n - 1) q) * d' V^-1 d``.
    df_num : int
        The numerator degrees of freedom, ``q``.
    df_denom : float
        The denominator degrees of freedom, ``n - q``. As in Liu, Wang and Xu (2024), ``n`` is the
        largest number of observations in a tested period. It is the number of treated clusters for
        clustered fits and repeated cross-sections, and the size of the donor pool for the
        parametric bootstrap. If that would make the test reject too often, ``n - 1`` is the
        Satterthwaite degrees of freedom of ``V`` or, with ``use_t=False``, the number of clusters
        minus one.
    kappa : float
        The margin of the equivalence F test.
    equiv_f_pvalue : float
        The p-value of the equivalence F test. The null is that the means are jointly further than
        ``kappa`` from zero, in standardised units.
    min_range : float
        The half-width of the smallest symmetric equivalence range for which the TOST rejects.
    loo : bool
        Whether each period was left out of the fit that predicts it.
    slope, slope_se, slope_pvalue : float
        The linear trend in the treated units' prediction errors before onset, per period, with its
        standard error and p-value. For a Poisson fit it is in logs. This test has one restriction,
        and so much more power against a trend than the F test. If it cannot be computed, all three
        are NaN and the summary says why.
    periods : tuple of int
        The event times tested. Period 0 is the last before onset.
    scale : {"level", "proportional"}
        The scale of the estimates and of the equivalence range.
    equivalence_range : (float, float)
        The range of prediction errors that count as negligible.
    tost_pvalue : float
        The p-value of the two one-sided tests (TOST). The null is that a mean prediction error lies
        outside the equivalence range.
    detectable : float
        The minimum detectable violation: the prediction error, in a single period, against which
        the F test has 80% power.
    subgroup : int or None
        The number of rows that ``where`` selected, if it was given.
    status : str
        The outcome at the fit's ``alpha``. If zero is not rejected, it is "passes" when the TOST
        rejects and "inconclusive" otherwise. If zero is rejected, it is "small violation" when the
        TOST rejects and every estimate is less than a quarter of the ATT in absolute value, and
        "fails" otherwise. Without standard errors it is "not tested".
    notes : tuple of str
        The notes printed below the summary table.

    References
    ----------
    Hartman, E. and Hidalgo, F. D. (2018). An Equivalence Approach to Balance and Placebo Tests.
    *American Journal of Political Science* 62(4), 1000-1013.

    Liu, L., Wang, Y. and Xu, Y. (2024). A Practical Guide to Counterfactual Estimators for Causal
    Inference with Time-Series Cross-Sectional Data. *American Journal of Political Science* 68(1),
    160-176.

    Roth, J. (2022). Pretest with Caution: Event-Study Estimates after Testing for Parallel Trends.
    *American Economic Review: Insights* 4(3), 305-322.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"], vartype="analytic")
    >>> test = res.pretrend_test(periods=3)
    >>> print(f"F = {test.fvalue:.2f}, p = {test.f_pvalue:.2f}")
    F = 1.78, p = 0.19
    >>> print(f"slope = {test.slope:.4f}, p = {test.slope_pvalue:.2f}")
    slope = 0.0173, p = 0.50
    """

    _PLOT = "pretrend test"

    def __init__(
        self,
        fit: Fit,
        notes: tuple[str, ...],
        errors: LabelledEstimates,
        bounds: tuple[float, float],
        kappa: float,
        loo: bool,
        where: Bools | None,
        trend: LinearTrend | str,
    ) -> None:
        estimates, q = errors.estimates, len(errors.index)
        self.effects, self.loo, self.kappa = Effects(errors), loo, kappa
        self._trend = trend
        self.slope, self.slope_se, self.slope_pvalue = (
            (np.nan,) * 3 if isinstance(trend, str) else (trend.slope, trend.se, trend.pvalue)
        )
        joint = _f_test(fit, estimates)
        self.fvalue, self.f_pvalue = joint.fvalue, joint.pvalue
        n = joint.df + 1
        self.df_num, self.df_denom = q, int(n - q) if n % 1 == 0 else joint.df_denom
        noncentrality = min(n, int(estimates.count.max())) * kappa**2
        self.equiv_f_pvalue = float(ncfdtr(q, joint.df_denom, noncentrality, self.fvalue))
        if np.isnan(self.equiv_f_pvalue) and self.fvalue > 0:  # so far out that it underflows
            self.equiv_f_pvalue = float(self.fvalue * q > noncentrality)
        self.min_range = float(
            np.abs(estimates.one_sided_ends(1 - fit.options.variance.alpha)).max()
        )
        super().__init__(
            fit,
            notes,
            periods=tuple(errors.index.tolist()),
            bounds=bounds,
            tested=errors,
            joint=joint,
            where=where,
        )

    def power(self, power: float | Sequence[float] = (0.5, 0.8)) -> pd.DataFrame:
        """Return the linear trends that the test of `slope` would detect, following Roth (2022).

        A factor model or a synthetic control absorbs part of any trend. For those models the
        figures cover only the part that remains in the residuals, and a warning says so.

        Parameters
        ----------
        power : float or list of float
            The probabilities of rejection at the fit's ``alpha``. Each must lie between ``alpha``
            and 1.

        Returns
        -------
        DataFrame
            One row for each power. ``slope`` is the trend that is detected with that power, in the
            units of `slope`. ``bias`` is what it would add to the ATT if it continued after onset.
            For a Poisson fit both are in logs.

        Raises
        ------
        PanelError
            If the fit has no standard errors, or there is no test of a linear trend.
        """
        require_se(self._options, "power()")
        if isinstance(trend := self._trend, str):
            raise PanelError(trend)
        alpha = self._options.variance.alpha
        asked = [power] if np.ndim(power) == 0 else np.ravel(power).tolist()
        levels = [float_like("power", one, alpha, 1) for one in asked]
        if not trend.additive:
            text = (
                "This model absorbs part of any trend, and power() covers only the part that "
                "remains in the residuals. A steeper trend, with a larger bias, can go unnoticed."
            )
            announce([Note(text, InferenceWarning)])
        slopes = np.array([trend.detectable(alpha, level) for level in levels])
        columns = {"slope": slopes, "bias": slopes * trend.bias_per_slope}
        return pd.DataFrame(columns, pd.Index(levels, name="power"))

    def to_frame(self) -> pd.DataFrame:
        """Return the test's statistics. For the estimate in each period, see `effects`.

        Returns
        -------
        DataFrame
            One row, with ``fvalue``, ``df_num``, ``df_denom``, ``f_pvalue``, ``equiv_f_pvalue``,
            ``tost_pvalue``, ``min_range``, the limits ``equiv_low`` and ``equiv_high`` of the
            equivalence range, ``status``, ``slope``, ``slope_se`` and ``slope_pvalue``.
        """
        names = "fvalue df_num df_denom f_pvalue equiv_f_pvalue tost_pvalue min_range"
        row = {name: getattr(self, name) for name in names.split()}
        low, high = self.equivalence_range
        row |= {"equiv_low": low, "equiv_high": high, "status": self.status}
        row |= {name: getattr(self, name) for name in SLOPE_COLUMNS}
        return pd.DataFrame([row], index=["pretrend"])

    def _summary_table(self) -> SummaryTable:
        settings = self._header | {
            "Periods": span(self.periods),
            "Estimates": "leave one period out" if self.loo else "in sample",
            "Equivalence range": range_text(self.equivalence_range),
            "Minimum range": f"+/- {format_number(self.min_range)}",
        }
        results = {
            f"F({self.df_num}, {format_df(self.df_denom)})": format_number(self.fvalue),
            "F p-value": format_pvalue(self.f_pvalue),
            "Equivalence F p-value": format_pvalue(self.equiv_f_pvalue),
            "TOST p-value": format_pvalue(self.tost_pvalue),
        } | inference_header(self._options, self._names)
        blocks, notes = [self._tested.block()], [explained_verdict(self), *self.notes]
        if isinstance(trend := self._trend, str):
            notes.append(trend)
        else:
            blocks.append(trend.estimate.block())
            notes.append(
                f"The linear trend is the slope of the treated units' residuals over periods "
                f"{span(trend.periods)}, per period and {trend.units}. {trend.consequence()}"
                + " See power() for the trends that the test could miss."
                * (trend.se > 0)
            )
        return SummaryTable("Test for No Pretrend", (settings, results), blocks, notes)

    def _chart(self) -> Chart:
        frame, label_suffix = tost_intervals(self)
        p, ends = {"F test": self.f_pvalue, "TOST": self.tost_pvalue}, self.equivalence_range
        draw = partial(plots.diagnostics.pretrend, ends=ends, least=self.min_range, p=p)
        what = error_label(self._names.outcome, self.scale)
        return Chart(frame, draw, x="Period relative to onset", y=what, label_suffix=label_suffix)


def pretrend_test(
    fit: Fit,
    periods: Periods,
    loo: bool,
    threshold: Threshold,
    kappa: float,
    proportion: float,
    where: Bools | None,
    scale: str,
) -> PretrendTest:
    """Estimate each period before onset, and test them jointly."""
    loo, kappa = bool_like("loo", loo), float_like("kappa", kappa)
    bounds, options = equivalence_range(fit, threshold, scale), fit.options
    requested, times = _select_periods(fit, periods, proportion, where)
    cells = event_study_cells(fit, "onset") & np.isin(fit.panel.onset, times)
    in_sample, _ = by_event_time(fit, "onset", cells, where, scale)
    has_se = options.variance.enabled
    window_notes = []
    if has_se:  # refitting for periods that cannot be tested would only cost time
        n = _independent_clusters(
            fit, effective_clusters.treated_clusters(in_sample, fit.clustering)[0]
        )
        if n < 2:
            raise one_cluster_error("pretrend", fit)
        max_periods = n - 1
        if periods is None and options.variance.use_t:
            max_periods = min(max_periods, _default_window_length(fit, in_sample, len(times)))
            if max_periods < len(times):
                text = (
                    f"The test uses the last {max_periods} of {len(times)} periods, because a "
                    "longer window would make it unreliable."
                )
                window_notes, requested = [Note(text)], max_periods
        times = times[-max_periods:]
    refits = [len(times) * loo, refits_without_trend(fit)]
    with progress_stages(options.execution.progress, "Pretrend test", refits) as stages:
        stages.begin()
        if loo:
            windows = [(time, time) for time in times.tolist()]
            estimates, _, notes = hold_out_each(fit, "pretrend", windows, where, scale)
        else:
            estimates, notes = fit.estimate(in_sample)[0], []
        stages.begin(fit.refit_passes)
        trend = linear_trend(fit, None if periods is None else read_periods(fit, periods), where)
    q = min(len(times), len(estimates.values))
    while has_se and not _testable(fit, estimates.take(np.arange(-q, 0))):
        q -= 1
        if q == 0 and estimates.without_log[-1]:
            raise zero_total_error("pretrend")
        if q == 0 and min(estimates.clusters.count[-1], estimates.controls.count[-1]) < 2:
            raise one_cluster_error("pretrend", fit, estimates)
        if q == 0 and fit.sample.constant_controls:
            raise PanelError(f"The pretrend test has no variance estimate: {why_noiseless(fit)}")
        if q == 0:
            raise PanelError(
                "The pretrend test has nothing to test: the residuals before onset do not vary, "
                "as happens when each treated unit has a single untreated period."
            )
    estimates, times = estimates.take(np.arange(-q, 0)), times[-q:]
    if options.variance.kind.random and options.variance.nboots < _MIN_DRAWS_PER_PERIOD * q:
        text = (
            f"With {options.variance.nboots} replications for {counted(q, 'period')}, the F test "
            f"rejects too often. Raise nboots to {_MIN_DRAWS_PER_PERIOD * requested} or more, or "
            "test fewer periods."
        )
        notes.append(Note(text, InferenceWarning))
    if q < requested:
        limit = (
            "replications"
            if options.variance.kind.random and options.variance.nboots <= q + 1
            else "data"
        )
        text = (
            f"The {limit} support a test of only {q} of the {counted(requested, 'period')} before "
            f"onset, so it is narrowed to periods {times[0]} to {times[-1]}."
        )
        notes.append(Note(text, InferenceWarning))
    if too_few_clusters(fit.options.variance, estimates).any():
        text = "Some periods have few clusters, so the p-values are only approximate."
        notes.append(Note(text, InferenceWarning))
    if not loo:
        notes.append(
            Note("In-sample residuals are shrunk toward zero, so the TOST passes too easily.")
        )
    metadata = Metadata(
        f"Prediction errors before onset{SCALES[scale]}", fit.panel.names, "onset", scale=scale
    )
    errors = LabelledEstimates(pd.Index(times, name="onset"), estimates, options, metadata)
    what = "the periods" if q > 1 else "the period"
    notes += [
        *window_notes,
        *negative_imputation_notes(fit, scale),
        *two_way_notes(fit, estimates, what),
        *lost_draw_notes(fit, estimates, what),
    ]
    return PretrendTest(
        fit,
        announce(notes),
        errors=errors,
        bounds=bounds,
        kappa=kappa,
        loo=loo,
        where=where,
        trend=trend,
    )


def trend_of(test: PretrendTest) -> LinearTrend | str:
    """Return a test's linear trend, or why it has none."""
    return test._trend  # noqa: SLF001


def read_periods(fit: Fit, periods: int | tuple[int, int]) -> tuple[int, int]:
    """Return the first and last event time to test.

    ``periods`` is that pair, or a count back from onset or from any anticipation.
    """
    pair, end = isinstance(periods, tuple | list | np.ndarray), -fit.options.rules.anticipation
    first, last = (
        window_like("periods", periods)
        if pair
        else (end + 1 - int_like("periods", periods, 1), end)
    )
    if last > end:
        what = "anticipation" if end else "onset"
        raise PanelError(
            f"periods must end by {end}, the last period before {what}, not at {last}."
        )
    return first, last


def _select_periods(
    fit: Fit, periods: Periods, proportion: float, where: Bools | None
) -> tuple[int, Ints]:
    """Return how many periods were asked for, and those of them that can be tested."""
    share = float_like("proportion", proportion, 0, np.nextafter(1, 2), closed=True)
    rows = rows_to_average(fit.panel, event_study_cells(fit, "onset"), where)
    times, codes = np.unique(rows.on(fit.panel.onset).astype(np.intp), return_inverse=True)
    count, early = np.bincount(codes, rows.count), times <= -fit.options.rules.anticipation
    before = times[early]
    if len(before) < 2:
        raise PanelError(
            f"The pretrend test needs at least two periods before onset, and there "
            f"{'is one' if len(before) else 'are none'}"
            f"{' among the rows that where selects' * (where is not None)}."
        )
    if periods is None:
        chosen = before[count[early] >= share * count.max()]
        requested = min(len(chosen), len(before) - 1)
    else:
        first, last = read_periods(fit, periods)
        chosen, requested = before[(before >= first) & (before <= last)], last - first + 1
    # A unit's residuals sum to zero, so all the periods together would have a singular covariance.
    chosen = chosen[1:] if len(chosen) == len(before) else chosen
    if not len(chosen):
        raise PanelError(
            f"None of the periods before onset ({before[0]} to {before[-1]}) is selected. "
            + ("Lower proportion, or give periods." if periods is None else "Change periods.")
        )
    return requested, chosen


def _independent_clusters(fit: Fit, clusters: effective_clusters.ClusterCounts) -> int:
    """Return the number of independent clusters or donors, which limits the covariance's rank."""
    return fit.variance.n_donors or int(clusters.count.max())


def _f_test(fit: Fit, estimates: Estimates) -> HotellingTest:
    """Return the F test, whose covariance has ``n - 1`` degrees of freedom.

    The paper's ``n`` is the largest number of observations in a period. That overstates the degrees
    of freedom when units have several spells, weights are unequal or controls are few. So it is
    kept only while the test's true size stays near its level; otherwise the test takes the
    Satterthwaite degrees of freedom, or without ``use_t`` the number of clusters less one.
    """
    q, n = len(estimates.values), int(estimates.count.max())
    variance, n_clusters = fit.options.variance, _independent_clusters(fit, estimates.clusters)
    if fit.clustered or fit.panel.respondents is not None or fit.variance.n_donors:
        n = n_clusters
    wald = quadratic_form(estimates.from_zero, estimates.distribution.root)
    paper = HotellingTest(np.nan if wald is None else wald, q, n - 1)
    if wald is None:
        return paper
    adjusted = HotellingTest(wald, q, n_clusters - 1)
    if variance.use_t:
        adjusted = estimates.distribution.joint(np.eye(q), estimates.from_zero) or adjusted
    wald_ratio = adjusted.distance / wald if wald else 1.0
    size = replace(adjusted, distance=paper.critical() * wald_ratio).pvalue
    return paper if size <= _TOLERATED_SIZE[variance.use_t] else adjusted


def _default_window_length(fit: Fit, in_sample: Average, max_periods: int) -> int:
    """Return the longest default window, of at most ``max_periods`` periods before onset."""
    dof = fit.variance.degrees_of_freedom(fit.variance.clusters(in_sample), in_sample)
    if fit.variance.n_donors:
        max_periods = min(max_periods, _MAX_PARAMETRIC_PERIODS)
    return dof.most_testable(max_periods)


def _testable(fit: Fit, estimates: Estimates) -> bool:
    """Return whether the estimates have an invertible covariance."""
    enough = len(estimates.values) < _independent_clusters(fit, estimates.clusters)
    return enough and quadratic_form(estimates.values, estimates.distribution.root) is not None
