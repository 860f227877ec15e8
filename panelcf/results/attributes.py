"""The attributes of a fitted result, and advice on those that users expect and it lacks."""

from difflib import get_close_matches
from functools import cached_property

import numpy as np
import pandas as pd

from panelcf.diagnostics.gaps import rmspe
from panelcf.effects.hypothesis_tests import InferenceMixin
from panelcf.effects.observations import all_cells, kept_positions, unit_labels
from panelcf.fitting.components import Components, decompose
from panelcf.results.analysis import Analysis

_USE_PICKLE = (
    "Use pickle.dump(res, file) and pickle.load(file), within one version of panelcf. To keep the "
    "numbers for good, use res.to_frame().to_csv(path) or res.report(path)."
)
_NO_LIKELIHOOD = (
    "The model is judged by how well it imputes: see panelcf.backtest(models), res.cv_table, and "
    "the RMSE in res.summary()."
)
_ALREADY_CLUSTERED = (
    "Standard errors are clustered already. Choose them with vartype= and cluster= in fect()."
)
#: Attributes of statsmodels, linearmodels and R's fect, with what to use in their place.
_EQUIVALENTS = {
    "save load remove_data": _USE_PICKLE,
    "rsquared rsquared_adj rsquared_within aic bic llf ssr ess mse_resid scale": _NO_LIKELIHOOD,
    "get_robustcov_results cov_type cov_kwds HC0_se HC1_se HC2_se HC3_se": _ALREADY_CLUSTERED,
    "cov_HC1 cov_HC3": _ALREADY_CLUSTERED,
    "fvalue f_pvalue f_statistic wald_test_terms": 'Use res.f_test("x1 = 0, x2 = 0").',
    "compare_f_test compare_lr_test compare_lm_test": "Use panelcf.backtest(models).",
    "get_prediction": 'Use res.predict(data), or res.plot_data("counterfactual") for intervals.',
    "get_influence outlier_test": 'See the column "leverage" of res.cells, and res.extrapolation.',
    "get_margeff t_test_pairwise": "Use res.effects(by=...) or res.effects(project=...).",
    "df_model": "Use len(res.params), or res.df_resid.",
    "summary2 tidy": "Use res.summary(), res.to_frame() or panelcf.compare(models).",
    "std_errors se stderr": "Use res.bse.",
    "coef coefs coefficients beta": "Use res.params.",
    "tstats": "Use res.tvalues.",
    "cov vcov": "Use res.cov_params().",
    "att_avg est_avg": "Use res.att, or res.to_frame() for its interval.",
    "est_att event_study": "Use res.dynamic().",
    "eff": "Use res.cells.",
}
_ADVICE = {name: advice for names, advice in _EQUIVALENTS.items() for name in names.split()}


def missing_attribute_error(owner: object, name: str) -> AttributeError:
    """Return the error for a missing attribute, naming its equivalent or a close spelling."""
    text, advice = f"{type(owner).__name__} has no member {name!r}.", _ADVICE.get(name)
    if advice is None and not name.startswith("_"):
        near = get_close_matches(name, [one for one in dir(owner) if one[0] != "_"], n=1)
        advice = f"Did you mean {near[0]!r}?" if near else None
    return AttributeError(f"{text} {advice}" if advice else text)


class FitAttributes(InferenceMixin):
    """The attributes of `FectResults` that need no refit. Frames are returned as copies."""

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis.params)
        self._analysis, self._source, self._fit = analysis, analysis.source, analysis.fit

    @property
    def att(self) -> float:
        """The estimated average treatment effect on the treated observations (ATT)."""
        return float(self._estimates.values[0])

    @property
    def method(self) -> str:
        """The estimator. With ``method="both"``, it is the one that was chosen."""
        return self._fit.method

    @property
    def family(self) -> str:
        """``"gaussian"`` for a linear model, or ``"poisson"``."""
        return self._fit.sample.rules.family

    @property
    def vartype(self) -> str | None:
        """The variance estimator that was used, never ``"auto"``. It is None with ``se=False``."""
        return self._fit.variance.name

    @property
    def r(self) -> int:
        """The number of factors. For matrix completion, it is the rank of the estimated matrix.

        It is 0 for SC, ASC, SDID, TROP and a model average, which have no common factors.
        """
        return self._fit.solution.rank

    @property
    def lam(self) -> float | None:
        """The nuclear-norm penalty of matrix completion, or None for the other methods."""
        return self._fit.lam

    @property
    def ridge(self) -> float:
        """The ridge penalty of a factor model or of ASC, on the scale of ``ridge=``; 0 if none."""
        return self._fit.ridge

    @property
    def rmspe(self) -> float:
        """The root mean squared prediction error of the treated units in their untreated periods.

        The errors are first averaged within each cohort and period. Cohorts are weighted by their
        shares of the ATT.
        """
        return rmspe(self._fit.sample, self._fit.effect, self._fit.problem.weight > 0)

    @property
    def extrapolation(self) -> float:
        """How far the model extrapolates, as a ratio of variances.

        It is the variance of the ATT's imputation error under the fitted model, divided by that
        under FEct for the same observations, so it is 1 for FEct. Above 16, a factor model's ATT is
        weakly identified, and the fit warns. Donor weights are treated as fixed. It is NaN for TROP
        and for a model average.
        """
        return self._fit.extrapolation.ratio

    @property
    def converged(self) -> bool:
        """Whether the solver converged to within ``tol``."""
        return bool(self._fit.solution.converged)

    @property
    def seed(self) -> int:
        """The seed of the bootstrap and the folds. With ``seed=None``, it is the one picked."""
        return self._fit.options.seed

    @property
    def nobs(self) -> int:
        """The number of observations in the estimation sample, treated and untreated."""
        return self._analysis.nobs

    @property
    def df_resid(self) -> int:
        """The number of untreated observations in the fit, minus the number of parameters.

        The parameters are the coefficients, fixed effects, factors and loadings. Tests and
        intervals use `df_inference` instead.
        """
        return self._fit.panel.count_fitted(self._fit.problem.weight > 0) - self._fit.n_parameters

    @property
    def n_units(self) -> int:
        """The number of units in the estimation sample."""
        return len(self._fit.panel.units)

    @property
    def n_periods(self) -> int:
        """The number of periods in the estimation sample."""
        return len(self._fit.panel.periods)

    @property
    def cv_table(self) -> pd.DataFrame | None:
        """The cross-validation results, one row per candidate model; None if nothing was tuned.

        Beside each candidate's settings, ``att`` and ``extrapolation``, the columns are:

        - ``score``: the prediction error, by the criterion of `CV`.
        - ``se``: the standard error of the difference from the best score. In the backtest that
          is the best eligible candidate's score, and otherwise the best of the same method.
        - ``eligible``: whether the candidate could be chosen.
        - ``chosen``: whether it was chosen.
        - ``folds``: the number of folds in which it was fitted. A candidate that is clearly
          worse than another is dropped early. Its ``score`` and ``se`` are then scaled from its
          difference from that other candidate.
        - ``weight``: with ``method="auto"``, its weight in the model average.
        """
        return None if self._analysis.cv_table is None else self._analysis.cv_table.copy()

    @property
    def cells(self) -> pd.DataFrame:
        """The estimation sample, one row per observation, on the index of the input.

        After the unit and time columns come:

        - ``treated``: the treatment status.
        - ``onset``, ``exit``: event time, where 1 is the first treated period of a spell, or the
          first untreated period after it.
        - ``outcome``: the observed outcome.
        - ``counterfactual``: the predicted untreated outcome.
        - ``effect``: their difference. On untreated rows it is a residual.
        - ``leverage``: the variance of the prediction that comes from estimating the unit's own
          coefficients, as a multiple of the error variance.
        """
        return self._cells.copy()

    @cached_property
    def _cells(self) -> pd.DataFrame:
        return all_cells(self._source, self._fit)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predicted untreated outcome of each observation in the estimation sample."""
        return self._cells.iloc[:, -3].copy()

    @property
    def resid(self) -> pd.Series:
        """The outcome minus `fittedvalues`. On a treated row, this is the estimated effect."""
        return self._cells.iloc[:, -2].rename("resid")

    @property
    def dropped(self) -> pd.DataFrame:
        """The input rows that are not in the estimation sample, each with its ``reason``.

        If the data already have a column of that name, it is renamed ``reason_``.
        """
        return self._analysis.dropped()

    @property
    def separated(self) -> pd.DataFrame:
        """The rows of `cells` whose predicted mean is zero through separation in a Poisson fit."""
        zeros = self._fit.sample.separated().position
        return self._cells[np.isin(kept_positions(self._fit), zeros)].copy()

    @cached_property
    def _components(self) -> Components:
        return decompose(self._fit)

    @property
    def factors(self) -> pd.DataFrame:
        """The factors, one row per period: orthogonal, with mean square one, strongest first."""
        return self._components.factors.copy()

    @property
    def loadings(self) -> pd.DataFrame:
        """The factor loadings, one row per unit, in the outcome's units."""
        return self._components.loadings.set_axis(unit_labels(self._fit.panel)).copy()

    @property
    def unit_effects(self) -> pd.Series:
        """The unit fixed effects, which include the constant; zero if the model has none.

        In a Poisson model, these and `time_effects` are on the log scale, and are minus infinity
        under separation.
        """
        return self._components.unit_effects.set_axis(unit_labels(self._fit.panel)).copy()

    @property
    def time_effects(self) -> pd.Series:
        """The period fixed effects.

        They have mean zero if the model has unit effects, and otherwise include the constant.
        """
        return self._components.time_effects.copy()
