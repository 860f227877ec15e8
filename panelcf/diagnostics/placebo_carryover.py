"""The placebo and carryover tests: hide some untreated periods, refit, and predict them."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.arguments import int_like
from panelcf._utils.arrays import Bools
from panelcf._utils.text import span
from panelcf.diagnostics.base import (
    EquivalenceTest,
    Threshold,
    equivalence_range,
    explained_verdict,
    one_cluster_error,
    range_text,
    zero_total_error,
)
from panelcf.effects import charts
from panelcf.effects.averages import SCALES
from panelcf.effects.effects import Effects
from panelcf.effects.estimates import LabelledEstimates, Metadata, estimate_block, inference_header
from panelcf.effects.event_studies import by_event_time
from panelcf.effects.hold_out import HoldoutRefit, refit_progress
from panelcf.effects.observations import event_study_cells
from panelcf.errors import PanelError, announce
from panelcf.fitting.fit import Estimates, Fit
from panelcf.fitting.inference_notes import inference_notes, why_noiseless
from panelcf.inference.degrees_of_freedom import HotellingTest
from panelcf.plots.chart import Chart, PeriodRange, default_window
from panelcf.tables.formats import format_pvalue
from panelcf.tables.summary_table import SummaryTable


class HoldoutTest(EquivalenceTest):
    """The result of `FectResults.placebo_test` or `FectResults.carryover_test`.

    The model is refitted without some untreated periods of the treated units: those just before
    onset (placebo) or just after exit (carryover). If the model is correct, the mean prediction
    error in those periods is zero. ``plot()`` takes ``periods``, the first and last event time to
    show.

    Attributes
    ----------
    name : {"placebo", "carryover"}
        Which test this is.
    estimate, se : float
        The mean prediction error in the held-out periods, and its standard error.
    pvalue : float
        The two-sided p-value for the null that this mean is zero.
    df_inference : float
        The degrees of freedom of the t test and of the TOST.
    periods : tuple of int
        The event times tested. Period 0 is the last before onset; in a carryover test, period 1 is
        the first after exit.
    scale : {"level", "proportional"}
        The scale of the estimates and of the equivalence range.
    equivalence_range : (float, float)
        The range of prediction errors that count as negligible.
    tost_pvalue : float
        The p-value of the two one-sided tests (TOST). The null is that a mean prediction error lies
        outside the equivalence range.
    detectable : float
        The minimum detectable violation: the prediction error against which the test of zero has
        80% power.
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

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"], vartype="analytic")
    >>> test = res.placebo_test(periods=2)
    >>> print(f"{test.estimate:.3f} ({test.se:.3f}), p = {test.pvalue:.2f}")
    0.012 (0.051), p = 0.82

    A carryover test needs a treatment that switches off.

    >>> data = panelcf.datasets.simulate("reversals", n_units=60, seed=0)
    >>> res = panelcf.fect("y ~ d + x1 + x2", data, ["unit", "time"], vartype="analytic")
    >>> res.carryover_test(periods=2).periods
    (1, 2)
    """

    _PLOT = "hold-out test"

    def __init__(
        self,
        name: str,
        fit: Fit,
        holdout: HoldoutRefit,
        estimates: Estimates,
        bounds: tuple[float, float],
    ) -> None:
        refit = holdout.refit
        if estimates.without_log[0]:
            raise zero_total_error(name)
        if estimates.noiseless[0]:
            raise PanelError(f"The {name} test has no variance estimate: {why_noiseless(refit)}")
        if fit.options.variance.enabled and np.isnan(estimates.distribution.se[0]):
            raise one_cluster_error(name, refit, estimates)
        self.name, self._holdout = name, holdout
        metadata = Metadata(
            f"{name.capitalize()} effect", fit.panel.names, scale=holdout.average.scale
        )
        self._average = LabelledEstimates(pd.Index([name]), estimates, fit.options, metadata)
        self.estimate, self.se = float(estimates.values[0]), float(estimates.distribution.se[0])
        self.pvalue = float(self._average.pvalues[0])
        self.df_inference = float(estimates.distribution.df[0])
        notes = announce([*holdout.notes, *inference_notes(refit, estimates, f"the {name} effect")])
        joint = HotellingTest(float(self._average.tvalues[0]) ** 2, 1, self.df_inference)
        super().__init__(
            fit,
            notes,
            periods=holdout.periods,
            bounds=bounds,
            tested=self._average,
            joint=joint,
            where=holdout.where,
        )

    @cached_property
    def _event_study(self) -> LabelledEstimates:
        holdout = self._holdout
        refit, anchor = holdout.refit, holdout.anchor
        averages, index = by_event_time(
            refit, anchor, event_study_cells(refit, anchor), holdout.where, self.scale
        )
        metadata = Metadata(
            f"Effects by time since {anchor}{SCALES[self.scale]}, with hidden periods",
            refit.panel.names,
            anchor,
            scale=self.scale,
        )
        return LabelledEstimates(index, refit.estimate(averages)[0], refit.options, metadata)

    @property
    def effects(self) -> Effects:
        """The event study of the refitted model, in which `periods` are predicted out of sample."""
        return Effects(self._event_study)

    def conf_int(self, alpha: float | None = None) -> tuple[float, float]:
        """Return the confidence interval of `estimate`.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level. The default is the fit's ``alpha``.

        Returns
        -------
        (float, float)
            The lower and upper limits.
        """
        low, high = self._average.interval(alpha).iloc[0]
        return float(low), float(high)

    def to_frame(self) -> pd.DataFrame:
        """Return the test's statistics.

        Returns
        -------
        DataFrame
            One row, with the columns of `Effects.to_frame`, ``tost_pvalue``, the limits
            ``equiv_low`` and ``equiv_high`` of the equivalence range, and ``status``.
        """
        low, high = self.equivalence_range
        return self._average.frame().assign(
            tost_pvalue=self.tost_pvalue, equiv_low=low, equiv_high=high, status=self.status
        )

    def _summary_table(self) -> SummaryTable:
        settings = self._header | {
            "Hidden periods": span(self.periods),
            "Equivalence range": range_text(self.equivalence_range),
            "TOST p-value": format_pvalue(self.tost_pvalue),
        }
        name, study = self.name.capitalize(), self._event_study
        average = estimate_block("", [name], self._average.rows(), self._options)
        blocks = [average, study.take(study.index.isin(self.periods)).block()]
        header = settings, inference_header(self._options, self._names)
        return SummaryTable(f"{name} Test", header, blocks, [explained_verdict(self), *self.notes])

    def _chart(self, *, periods: PeriodRange = None) -> Chart:
        study = self._event_study
        periods = default_window(study.count, self.periods) if periods is None else periods
        frame = charts.event_window(study, periods).frame()
        pvalues = {"t test": self.pvalue, "TOST": self.tost_pvalue}
        draw = partial(plots.diagnostics.holdout, name=self.name, periods=self.periods, p=pvalues)
        return charts.event_time_chart(study, frame, draw)


def placebo_test(
    fit: Fit, periods: int, threshold: Threshold, where: Bools | None, scale: str
) -> HoldoutTest:
    """Hide ``periods`` periods before each onset, beyond those that ``anticipation`` removed."""
    count, bounds = int_like("periods", periods, 1), equivalence_range(fit, threshold, scale)
    last = -fit.options.rules.anticipation
    with refit_progress(fit, "Placebo test"):
        holdout = HoldoutRefit(
            fit, "placebo", "onset", first=last + 1 - count, last=last, where=where, scale=scale
        )
        (estimates,) = holdout.refit.estimate(holdout.average)
    return HoldoutTest("placebo", fit, holdout, estimates, bounds)


def carryover_test(
    fit: Fit, periods: int, threshold: Threshold, where: Bools | None, scale: str
) -> HoldoutTest:
    """Hide ``periods`` periods after each exit, beyond those that ``carryover_rm`` removed."""
    count, bounds = int_like("periods", periods, 1), equivalence_range(fit, threshold, scale)
    removed = fit.options.rules.carryover_rm
    with refit_progress(fit, "Carryover test"):
        holdout = HoldoutRefit(
            fit,
            "carryover",
            "exit",
            first=removed + 1,
            last=removed + count,
            where=where,
            scale=scale,
        )
        (estimates,) = holdout.refit.estimate(holdout.average)
    return HoldoutTest("carryover", fit, holdout, estimates, bounds)
