"""`FectResults`: the fitted result, with its plots and reports. Its bases hold the rest."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from panelcf import plots
from panelcf._utils.arguments import bool_like
from panelcf.diagnostics.backtest import Backtest
from panelcf.diagnostics.diagnose import (
    Diagnosis,
    Diagnostics,
    NoTestApplies,
    diagnostics_requested,
)
from panelcf.diff_in_diff.robustness import NoRobustness, Robustness
from panelcf.errors import PanelWarning
from panelcf.io.saving import HTML_SUFFIXES, check_output_path, save
from panelcf.results.analysis import Analysis, backtest_against_fect
from panelcf.results.attributes import missing_attribute_error
from panelcf.results.description import describe
from panelcf.results.diagnostic_methods import DiagnosticMethods
from panelcf.results.effect_methods import EffectMethods
from panelcf.results.fit_charts import fit_chart
from panelcf.results.report import report
from panelcf.results.summary import fit_column, fit_summary
from panelcf.tables.model_comparison import Column, MaketablesMixin
from panelcf.tables.summary_table import SummaryTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from panelcf.model import Fect


class FectResults(EffectMethods, DiagnosticMethods, MaketablesMixin):
    """The results of a counterfactual estimator, as returned by `fect` and `Fect.fit`.

    ``params`` holds the ATT, under the name of the treatment, and then the coefficients of the
    covariates. Averages and tests of the effects reuse the fit's bootstrap replications, so they
    need no refit. A result can be pickled, and loaded by the same version of panelcf.

    Attributes
    ----------
    model : Fect
        The model that was fitted.
    notes : tuple of str
        The warnings that the fit issued, and the remarks on it that the summary prints.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
    >>> round(res.att, 3), res.nobs, res.vartype
    (0.067, 550, 'bootstrap')
    >>> res.conf_int().round(3)
              0      1
    post -0.053  0.186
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

    def plot(self, kind: str = "gap", ax: Axes | None = None, **options: Any) -> Axes:
        """Plot the estimates, the counterfactuals or a part of the model.

        Parameters
        ----------
        kind : str, default "gap"
            The plot to draw. The options that each takes are in parentheses.

            - ``"gap"``: the event study around onset (periods, by, simultaneous, scale, bins,
              truth, origin, pre).
            - ``"exit"``: the event study around exit (periods, by, simultaneous, scale, bins,
              origin).
            - ``"cumulative"``: the running sum of the effects (periods, by, simultaneous,
              origin).
            - ``"calendar"``: the effects by calendar period (periods, simultaneous, scale).
            - ``"box"``: box plots of the individual effects by event time (periods, origin).
            - ``"hte"``: the effects against a covariate (covariate, bins, scale).
            - ``"counterfactual"``: observed and imputed outcomes (periods, units, origin).
            - ``"status"``: whether each observation is treated, untreated or left out (periods,
              units).
            - ``"factors"``: the factors over time (periods, factors).
            - ``"loadings"``: the factor loadings of the units (factors).
            - ``"weights"``: the weights of a synthetic control (by, cohort).
            - ``"cv"``: the cross-validation score of each candidate model.
        ax : matplotlib.axes.Axes, optional
            The Axes to draw on. The default is a new figure.
        **options
            The options of that kind of plot, which are described below.

        Other Parameters
        ----------------
        periods : (first, last), optional
            The range of the horizontal axis, in its own labels. None leaves an end open. By default
            an event study omits the event times at either end that have under a tenth of the
            largest number of observations.
        origin : {1, 0}, default 1
            The event time of the first treated period (for ``"exit"``, of the first untreated one).
            It applies to the axis, and to ``periods``, ``bins`` and ``truth``.
        by : str, list or Series, optional
            Groups, as in `effects`. For ``"weights"`` it is as in `implied_weights`, and the
            default is ``"unit"``.
        cohort : label, optional
            The cohort to show, named by its first treated period. The default is the average over
            cohorts, weighted as in the ATT.
        simultaneous : bool, default False
            Whether to add a simultaneous (sup-t) confidence band for the estimates shown.
        truth : str, float, Series or dict, optional
            True effects to draw, as in a simulation: a column of the data, a constant, or effects
            by event time.
        covariate : str or Series
            A column of the data, or a Series on its index.
        scale : {"level", "proportional", "log"}, optional
            The scale of the effects, as in `effects`.
        pre : {"residual", "holdout"}, default "residual"
            What the estimates before onset are, as in `dynamic`.
        bins : (int, int), int or list, optional
            Binned endpoints, as in `dynamic`. For ``"hte"``, the number of equally populated bins,
            or their edges. The default there is 5 bins, or one for each value of a covariate that
            is not numeric or has at most ten values.
        units : label or list of labels, optional
            The units to show.
        factors : label or list of labels, optional
            The factors to show.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes of the plot. Use it to set titles, labels and limits.

        Examples
        --------
        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> ax = res.plot("gap", periods=(-5, 4))
        >>> title = ax.set_title("Castle-doctrine laws and homicide")
        """
        return plots.axes.show(fit_chart(self._analysis, kind, options), ax)

    def plot_data(self, kind: str = "gap", **options: Any) -> pd.DataFrame:
        """Return the numbers that `plot` draws, without drawing them.

        Parameters
        ----------
        kind : str, default "gap"
            The kind of plot, as in `plot`.
        **options
            The options of that kind of plot, as in `plot`.

        Returns
        -------
        DataFrame
            The plotted values. The columns depend on ``kind``.
        """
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
        """Save the whole analysis as one self-contained HTML page.

        The page follows the checklist of Liu, Wang and Xu (2024). It has plots of the data, the
        dropped rows, the estimates, the event study, the backtest, the diagnostic tests, other
        estimators, all warnings, and code that repeats the analysis.

        Parameters
        ----------
        path : str or path-like
            The file to write, whose name must end in ``.html``. If writing fails, no partial file
            is left.
        diagnostics : bool or dict, default True
            Whether to run `diagnose`, or a dict of arguments to run it with.
        backtest : bool or Backtest, default True
            Whether to backtest this fit against FEct, or a result of `backtest` to show instead.
        robustness : bool or Robustness, default True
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
