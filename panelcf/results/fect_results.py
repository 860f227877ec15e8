"""The fitted result, and everything that can be asked of it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from panelcf import plots
from panelcf._utils.arguments import bool_like, int_like
from panelcf.diagnostics import permutation, placebo_carryover, pretrend
from panelcf.diagnostics.backtest import Backtest
from panelcf.diagnostics.base import Threshold, equivalence_range, tested_scale
from panelcf.diagnostics.conformal import ConformalTest
from panelcf.diagnostics.diagnose import (
    Diagnosis,
    Diagnostics,
    NoTestApplies,
    diagnostics_requested,
)
from panelcf.diagnostics.leave_one_out import LeaveOneOut
from panelcf.diagnostics.next_fit import next_fit
from panelcf.diagnostics.sensitivity import sensitivity
from panelcf.diff_in_diff.robustness import NoRobustness, Robustness, robustness
from panelcf.effects import averages
from panelcf.effects.effects import Effects
from panelcf.effects.hypothesis_tests import require_se
from panelcf.effects.implied_weights import balance, implied_weights
from panelcf.effects.observations import By, Where, select
from panelcf.effects.projections import Project, projected_effects
from panelcf.effects.twfe import TwfeWeights, twfe, twfe_notes, twfe_weights
from panelcf.errors import PanelError, PanelWarning, announce
from panelcf.formula.evaluation import capture_caller_variables
from panelcf.io.saving import HTML_SUFFIXES, check_output_path, save
from panelcf.results.analysis import Analysis, backtest_against_fect
from panelcf.results.attributes import FitAttributes, missing_attribute_error
from panelcf.results.description import describe
from panelcf.results.fit_charts import fit_chart
from panelcf.results.prediction import predict
from panelcf.results.report import report
from panelcf.results.summary import fit_column, fit_summary
from panelcf.sensitivity.results import Sensitivity
from panelcf.tables.model_comparison import Column, MaketablesMixin
from panelcf.tables.summary_table import SummaryTable

if TYPE_CHECKING:
    from linearmodels.panel.results import PanelEffectsResults
    from matplotlib.axes import Axes

    from panelcf.model import Fect


class FectResults(FitAttributes, MaketablesMixin):
    """A fitted counterfactual model. Made by `fect` or `Fect.fit`.

    ``params`` holds the ATT under the treatment's name, then the covariates' slopes. Every
    average and test reuses the fit's draws. A result pickles, within one version of panelcf.

    Attributes
    ----------
    model : Fect
    notes : tuple of str
        Everything that the fit warned about or that its summary remarks on.
    """

    def __init__(self, model: Fect, analysis: Analysis) -> None:
        super().__init__(analysis)
        self.model, self.notes = model, analysis.notes

    if not TYPE_CHECKING:  # a type checker should still reject a name that does not exist

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # a property raised; let it do so again
                return object.__getattribute__(self, name)
            raise missing_attribute_error(self, name)

    def _as_column(self) -> Column:
        return fit_column(self._analysis)

    def _summary_table(self, alpha: float | None = None) -> SummaryTable:
        return fit_summary(self._analysis, alpha)

    def dynamic(
        self,
        anchor: str = "onset",
        by: By = None,
        balance: tuple[int, int] | None = None,
        cumulative: bool = False,
        scale: str | None = None,
        bins: tuple[int | None, int | None] | None = None,
        *,
        origin: int = 1,
        pre: str = "residual",
    ) -> Effects:
        """Return the event study.

        Parameters
        ----------
        anchor : {"onset", "exit"}
            Count from a spell's first treated period, or from the first untreated one after it.
        by : str, list or Series, optional
            Groups, as in `effects`.
        balance : (int, int), optional
            Keep only this window, and the spells that are observed through all of it.
        cumulative : bool
            Whether to give the running sum of the effects from the first period.
        scale : {"level", "proportional", "log"}, optional
            As in `effects`. A cumulative effect is always in levels.
        bins : (int, int), optional
            The first and last event time, which then pool all earlier and all later ones. None
            leaves an end as it is.
        origin : {1, 0}
            The number of that first period, in the result and in ``balance`` and ``bins``.
        pre : {"residual", "holdout"}
            What the periods before onset show. In-sample residuals shrink towards zero, as the
            model is fitted to them. With ``"holdout"``, each period is predicted by a fit that did
            not see it, which takes one refit a period, with all its draws.
        """
        return Effects(
            self._analysis.dynamic(
                anchor=anchor,
                by=by,
                balance=balance,
                cumulative=cumulative,
                scale=scale,
                bins=bins,
                origin=origin,
                pre=pre,
            )
        )

    def effects(
        self,
        by: By = None,
        where: Where | None = None,
        weighting: str = "cell",
        scale: str | None = None,
        project: Project = None,
    ) -> Effects:
        """Return average effects over treated observations, or their regression on columns.

        Parameters
        ----------
        by : str, list or Series, optional
            Columns of the data, or a Series on its index. Unless the data have such a column,
            ``"cohort"`` is the unit's first treated period, and ``"onset"`` is event time.
        where : mask or function, optional
            A mask over the data or over `cells`, or a function of `cells` that returns one.
        weighting : {"cell", "unit"}
            Whether each observation counts equally, or each unit's average does. With ``"unit"``,
            weights apply within a unit and not between units.
        scale : {"level", "proportional", "log"}, optional
            The default is ``"level"``, or ``"proportional"`` under ``family="poisson"``.
            ``"proportional"`` is the average effect over the average counterfactual, and allows
            outcomes of zero. ``"log"`` is the average of ``log(outcome) - log(counterfactual)``.
        project : str, list or Series, optional
            Columns, or a formula's right side such as ``"dose + I(dose**2)"``, on which to regress
            the effects, with a constant. It is evaluated on the treated rows, and may use
            ``onset``. It takes neither ``by`` nor ``scale``.
        """
        if project is None:
            return Effects(self._analysis.effects(by, where, weighting, scale))
        if by is not None or scale not in (None, "level"):
            raise PanelError(
                "project takes neither by nor scale. For a slope in each group, write "
                'project="C(group) * dose". For effects in logs, fit the log of the outcome.'
            )
        terms = project if isinstance(project, list | tuple) else [project]
        context = capture_caller_variables(" ".join(one for one in terms if isinstance(one, str)))
        return Effects(
            projected_effects(
                self._source,
                self._fit,
                project=project,
                where=where,
                weighting=weighting,
                context=context,
            )
        )

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Return untreated outcomes, for units and periods of the fit.

        Parameters
        ----------
        data : DataFrame, dict, Series or path, optional
            The index columns and what the model's right side needs, but neither the outcome nor
            the treatment. By default this is `fittedvalues`. A row that cannot be predicted is NaN,
            with a warning that says why. A dict holds columns or single values, and a Series is
            one row, as is each dict in a list.
        exog : optional
            statsmodels' name for ``data``.
        """
        if data is not None and exog is not None:
            raise PanelError("exog is another name for data. Give one of them.")
        data = exog if data is None else data
        return self.fittedvalues if data is None else predict(self._source, self._fit, data)

    def aitc(self) -> Effects:
        """Return the average effect over the periods just after an onset or just before an exit."""
        return Effects(averages.instantaneous_effect(self._fit))

    def twfe(self) -> PanelEffectsResults:
        """Return the two-way fixed effects regression on all complete rows, from linearmodels.

        It has the fit's covariates, fit weights and clusters, but not the effects after ``|``.
        Its small-sample correction and degrees of freedom are those of fixest and reghdfe. It
        warns if there are too few treated or comparison clusters for its standard error.
        """
        result = twfe(self._source)
        announce(twfe_notes(self._source.panel, result))
        return result

    def twfe_weights(self) -> TwfeWeights:
        """Return the weight that `twfe` puts on each treated observation's effect."""
        return twfe_weights(self._source)

    def implied_weights(self, where: Where | None = None, by: str | None = None) -> pd.DataFrame:
        """Return the weights on untreated data that produce the counterfactuals.

        For FEct there is one row per fitted observation, and ``weight`` times the outcome sums to
        the mean counterfactual of the treated observations, or of those that ``where`` picks. For
        gsynth there is one row per never-treated unit and one column per treated unit, holding
        the smallest weights that reproduce that unit's loadings.

        SC, ASC and SDID have FEct's rows, where the sum is of outcomes net of covariates, and also
        each row's ``unit_weight`` and SDID's ``time_weight``, averaged over the cohorts.

        Parameters
        ----------
        where : mask or function, optional
            As in `effects`.
        by : {"unit", "time", "predictor"}, optional
            Gives a column for each cohort, and a row for each never-treated unit (SC, ASC, SDID
            and gsynth), period (SDID) or predictor (SC with ``predictors``).
        """
        rows = averages.treated_rows(self._source, self._fit, where)
        return implied_weights(self._source, self._fit, rows, by)

    def balance(self, cohort: Any = None) -> pd.DataFrame:
        """Compare the treated units with their synthetic control, before treatment.

        It is for SC, ASC, SDID and gsynth. SDID and gsynth also fit each unit an intercept, so
        their synthetic control need only run parallel to the treated.

        Parameters
        ----------
        cohort : label or list of labels, optional
            Columns of ``implied_weights(by="unit")``. By default all, weighted as in the ATT.

        Returns
        -------
        DataFrame
            A row for each predictor; without ``predictors``, for each period's outcome and each
            covariate's mean. The columns are the means of the ``treated``, of their ``synthetic``
            control, and of all ``donors``. The second is NaN where one of its donors has no value.
            A period's row covers only the cohorts that are still untreated in it.
        """
        return balance(self._fit, cohort)

    def leave_one_out(self) -> LeaveOneOut:
        """Refit without each donor that has weight, to see whether the estimate rests on one.

        It is for SC, ASC, SDID and gsynth. Each refit finds all its weights afresh, and gsynth
        keeps its number of factors. The result has ``to_frame()`` and ``plot()``.
        """
        return LeaveOneOut(self._fit)

    def placebo_test(
        self,
        periods: int = 3,
        threshold: Threshold = None,
        *,
        where: Where | None = None,
        scale: str | None = None,
    ) -> placebo_carryover.HoldoutTest:
        """Hide the last periods before each onset, refit, and test their average effect.

        Parameters
        ----------
        periods : int
            How many periods to hide. With ``anticipation=k``, they are the ones before those k.
        threshold : float or (float, float), optional
            The equivalence range, as a half-width or its two ends. The default is 0.36 residual
            standard deviations of the two-way fit, with any effects after ``|``. On the
            proportional scale the residuals are relative to the fitted values.
        where : mask or function, optional
            A subgroup to test, as in `effects`. The periods are hidden for every unit all the same.
        scale : {"level", "proportional"}, optional
            That of the estimate and of ``threshold``; by default as in `effects`.
        """
        compute = partial(placebo_carryover.placebo_test, self._fit)
        rows = select(self._source, self._fit, where)
        return self._analysis.cached(
            "placebo",
            compute,
            periods=periods,
            threshold=threshold,
            where=rows,
            scale=tested_scale(self._fit, scale),
        )

    def carryover_test(
        self,
        periods: int = 3,
        threshold: Threshold = None,
        *,
        where: Where | None = None,
        scale: str | None = None,
    ) -> placebo_carryover.HoldoutTest:
        """Hide the first periods after each exit, refit, and test their average effect.

        The arguments are those of `placebo_test`. With ``carryover_rm=k``, the hidden periods
        are the ones after those k.
        """
        compute = partial(placebo_carryover.carryover_test, self._fit)
        rows = select(self._source, self._fit, where)
        return self._analysis.cached(
            "carryover",
            compute,
            periods=periods,
            threshold=threshold,
            where=rows,
            scale=tested_scale(self._fit, scale),
        )

    def pretrend_test(
        self,
        periods: pretrend.Periods = None,
        loo: bool = True,
        threshold: Threshold = None,
        kappa: float = 0.6,
        proportion: float = 0.3,
        *,
        where: Where | None = None,
        scale: str | None = None,
    ) -> pretrend.PretrendTest:
        """Test that the average effects before onset are zero: jointly, and for a linear trend.

        Parameters
        ----------
        periods : int or (int, int), optional
            A count back from onset or from any anticipation, or the first and last event time. The
            window narrows, with a warning, to what the treated units can support. By default it
            is shortened until the F test's denominator degrees of freedom are at least the number
            of periods tested. With fewer, the test has almost no power. The linear trend takes
            the window that is given, and by default every period before onset.
        loo : bool
            Whether to refit without each period in turn, or to use in-sample residuals.
        threshold : float or (float, float), optional
            As in `placebo_test`.
        kappa : float
            The margin of the equivalence F test.
        proportion : float
            Without ``periods``, the test takes those whose count is at least this share of the
            largest count.
        where, scale : optional
            As in `placebo_test`.
        """
        compute = partial(pretrend.pretrend_test, self._fit)
        return self._analysis.cached(
            "pretrend",
            compute,
            periods=periods,
            loo=loo,
            threshold=threshold,
            kappa=kappa,
            proportion=proportion,
            where=select(self._source, self._fit, where),
            scale=tested_scale(self._fit, scale),
        )

    def diagnose(
        self,
        *,
        placebo_periods: int = 3,
        pretrend_periods: pretrend.Periods = None,
        carryover_periods: int = 3,
        threshold: Threshold = None,
        where: Where | None = None,
        scale: str | None = None,
    ) -> Diagnosis:
        """Run the placebo, pretrend and carryover tests that apply, and draw one conclusion.

        Parameters
        ----------
        placebo_periods, pretrend_periods, carryover_periods
            The ``periods`` of `placebo_test`, `pretrend_test` and `carryover_test`.
        threshold, where, scale : optional
            As in `placebo_test`.

        Returns
        -------
        Diagnosis
            Its ``conclusion`` says whether there is evidence against the model, and what to do.
        """
        require_se(self._fit.options, "diagnose()")
        # A mistake in an argument must not pass for a test that does not apply.
        equivalence_range(self._fit, threshold, tested_scale(self._fit, scale))
        int_like("placebo_periods", placebo_periods, 1)
        int_like("carryover_periods", carryover_periods, 1)
        if pretrend_periods is not None:
            pretrend.read_periods(self._fit, pretrend_periods)
        rows = select(self._source, self._fit, where)
        shared: dict[str, Any] = {"threshold": threshold, "where": rows, "scale": scale}
        return Diagnosis(
            self._fit,
            {
                "placebo": partial(self.placebo_test, placebo_periods, **shared),
                "pretrend": partial(self.pretrend_test, pretrend_periods, **shared),
                "carryover": partial(self.carryover_test, carryover_periods, **shared),
            },
            rows,
            partial(next_fit, self._source, self._fit, self._analysis.call),
        )

    def permutation_test(
        self,
        permutations: int = 999,
        *,
        across: str = "units",
        block: int | None = None,
        statistic: str = "att",
    ) -> permutation.PermutationTest:
        """Test the sharp null of no effect by permuting the treatment and refitting.

        Parameters
        ----------
        permutations : int
            How many random permutations to draw. If there are no more distinct assignments than
            this, each is fitted once, and the p-value does not depend on the seed.
        across : {"units", "time"}
            ``"units"`` reassigns whole treatment paths among units, or among clusters. It is
            exact if paths were assigned at random. ``"time"`` reorders blocks of periods, for
            models without factors or unit trends.
        block : int, optional
            The length of a time block; 2 by default.
        statistic : {"att", "rmspe_ratio"}
            The size of the ATT, or the treated units' root mean squared gap after onset over that
            before it. The ratio discounts placebos that the model fits badly.
        """
        return permutation.permutation_test(
            self._source.panel, self._fit, permutations, across, block, statistic
        )

    def conformal_test(
        self, null: float = 0.0, *, statistic: str = "mean", permutations: str = "moving"
    ) -> ConformalTest:
        """Test a constant effect by conformal inference, and invert the test for an interval.

        It covers one or more units that start treatment together and stay treated. It compares
        periods rather than units, so it allows any dependence between units.

        Parameters
        ----------
        null : float
            The effect to test.
        statistic : {"mean", "abs"}
            The size of the mean residual after onset, or the mean size of those residuals.
        permutations : {"moving", "iid"}
            Cyclic shifts of the periods, which allow serial correlation, or random reorderings.
        """
        return ConformalTest(self._fit, null, statistic, permutations)

    def sensitivity(
        self,
        restriction: Literal["relative", "smooth"] = "relative",
        bounds: ArrayLike | None = None,
        placebo_periods: int = 3,
        periods: int | tuple[int, int] | None = None,
    ) -> Sensitivity:
        """Return intervals that allow a bounded violation (Rambachan and Roth, 2023).

        Parameters
        ----------
        restriction, bounds
            As in `robust_intervals`.
        placebo_periods : int
            How many periods before onset to hide and use as evidence; at least 2.
        periods : int or (int, int), optional
            The treated periods whose count-weighted average is the target; by default all that
            enough clusters support. `Sensitivity.by_period` takes each by itself.
        """
        return sensitivity(self._fit, restriction, bounds, placebo_periods, periods)

    def robustness(
        self,
        estimators: Sequence[str] | None = None,
        *,
        control: str | None = None,
        window: tuple[int, int] | None = None,
    ) -> Robustness:
        """Put this fit beside the estimators of `did`, and test whether each differs from it.

        They get this fit's rows, covariates, weights, clusters and anticipation. The standard
        error of a difference comes from this fit's own resamples.

        Parameters
        ----------
        estimators : list of str, optional
            Keys of `did`; by default all of them. One that does not apply is left out, with why.
        control : {"never", "not_yet"}, optional
            The comparison units of ``"cs"``.
        window : (int, int), optional
            The window of ``"stacked"``.
        """
        analysis = self._analysis
        return robustness(
            analysis.source,
            analysis.fit,
            analysis.params,
            analysis.dynamic(scale="level") if analysis.has_onset else None,
            estimators=estimators,
            control=control,
            window=window,
        )

    def plot(self, kind: str = "gap", ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the fit, and return the Axes.

        Parameters
        ----------
        kind : str
            ================== ============================== ================================
            kind               shows                          options
            ================== ============================== ================================
            ``gap``            effects around onset           periods, by, simultaneous,
                                                              scale, bins, truth, origin, pre
            ``exit``           effects around exit            periods, by, simultaneous,
                                                              scale, bins, origin
            ``cumulative``     their running sum from onset   periods, by, simultaneous,
                                                              origin
            ``calendar``       effects by period              periods, simultaneous, scale
            ``box``            the spread of single effects   periods, origin
            ``hte``            effects against a covariate    covariate, bins, scale
            ``counterfactual`` observed and imputed outcomes  periods, units, origin
            ``status``         each cell's part in the fit    periods, units
            ``factors``        the factors over time          periods, factors
            ``loadings``       the units' loadings            factors
            ``weights``        a synthetic control's weights  by, cohort
            ``cv``             each candidate's score
            ================== ============================== ================================
        ax : Axes, optional
            Where to draw; a new figure by default.
        periods : (first, last), optional
            Labels of the horizontal axis; None leaves an end open. By default, event time leaves
            out the tails that have under a tenth of the largest count.
        origin : {1, 0}
            The number of the first treated period (for ``exit``, the first untreated one), on the
            axis and in ``periods``, ``bins`` and ``truth``.
        by : str, list or Series, optional
            Groups, as in `effects`. For ``weights``, as in `implied_weights`; units by default.
        cohort : label, optional
            A first treated period; by default the cohorts' average, weighted as in the ATT.
        simultaneous : bool
            Whether to add a band that covers all the estimates shown at once.
        truth : str, float, Series or dict, optional
            A column of true effects, a constant effect, or effects by event time.
        covariate : str or Series
            A column of the data, or a Series on its index.
        scale, pre : str
            As in `dynamic`.
        bins : optional
            As in `dynamic`. For ``hte``, how many bins of equal count, or their edges; by default
            5, or one for each value of a covariate that has at most ten or is not a number.
        units, factors : label or list of labels, optional
            Which to show.
        """
        return plots.axes.show(fit_chart(self._analysis, kind, options), ax)

    def plot_data(self, kind: str = "gap", **options: Any) -> pd.DataFrame:
        """Return the numbers that `plot` draws with the same arguments."""
        return fit_chart(self._analysis, kind, options).frame

    def describe(self) -> str:
        """Describe this fit in a paragraph, for the methods section of a paper.

        It states the sample, the estimator, how its settings were chosen and the standard errors,
        with author-year citations. The manual's bibliography has the full references.

        Returns
        -------
        str
            One paragraph of plain text.
        """
        return describe(self._analysis)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        diagnostics: Diagnostics = True,
        backtest: bool | Backtest = True,
        robustness: bool | Robustness = True,
    ) -> None:
        """Save one self-contained HTML page that follows the paper's checklist.

        Parameters
        ----------
        path : str or path-like
            A name that ends in ``.html``. The file is written whole or not at all.
        diagnostics : bool or dict
            Whether to run `diagnose`, or the arguments to run it with.
        backtest : bool or Backtest
            Whether to backtest this fit beside FEct, or a result of `backtest` to show instead.
        robustness : bool or Robustness
            Whether to add the other estimators, or a result of `robustness` to show instead.
        """
        file = check_output_path(path, HTML_SUFFIXES)
        if not isinstance(backtest, Backtest):
            backtest = bool_like("backtest, unless a result of backtest(),", backtest)
        if not isinstance(robustness, Robustness):
            robustness = bool_like("robustness, unless a result of robustness(),", robustness)
        with warnings.catch_warnings():
            # The page has them as notes. Here they would read as warnings about this fit.
            warnings.simplefilter("ignore", PanelWarning)
            others = robustness_of(self) if robustness is True else robustness
        diagnosis = diagnosis_of(self, diagnostics) or "The tests were not run."
        scores = backtest_against_fect(self._analysis) if backtest is True else backtest
        text = report(
            self._analysis,
            diagnosis,
            diagnostics,
            backtest=scores or "The backtest was not run.",
            robustness=others or "The other estimators were not run.",
        )
        save(file, text.encode(errors="backslashreplace"))


def analysis_of(res: FectResults) -> Analysis:
    """Return the `Analysis` inside a result, for use elsewhere in the package."""
    return res._analysis  # noqa: SLF001


def robustness_of(res: FectResults) -> Robustness | str:
    """Return the other estimators beside a fit, or why there are none."""
    try:
        return res.robustness()
    except NoRobustness as reason:
        return str(reason)


def diagnosis_of(res: FectResults, diagnostics: Diagnostics) -> Diagnosis | str | None:
    """Return the tests if they are wanted, or why there are none. A mistaken argument raises."""
    if not diagnostics_requested(diagnostics):
        return None
    if not analysis_of(res).fit.options.variance.enabled:
        return "The tests need standard errors, and this fit has none."
    try:
        return res.diagnose(**(diagnostics if isinstance(diagnostics, Mapping) else {}))
    except NoTestApplies as error:
        return str(error)
