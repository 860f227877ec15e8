"""`fect` and `Fect`: from a formula and a table to a fitted result."""

from collections.abc import Hashable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Never

from numpy.typing import ArrayLike

from panelcf._utils.memory import translate_memory_error
from panelcf._utils.parallel import single_threaded_blas
from panelcf.formula.build import DataOptions, Index, build
from panelcf.formula.evaluation import capture_caller_variables
from panelcf.model_selection.block_folds import CV
from panelcf.options import DEFAULT_NBOOTS, merge, read_options
from panelcf.results.analysis import analyse
from panelcf.results.fect_results import FectResults


def fect(
    formula: str,
    data: Any,
    index: Index = None,
    method: str = "fe",
    *,
    family: str = "gaussian",
    exposure: Hashable | None = None,
    cross_sections: bool = False,
    force: str = "two-way",
    r: int | tuple[int, int] | None = None,
    lam: float | Sequence[float] | None = None,
    ridge: float | str = "auto",
    decay: float | None = None,
    likeness: float | None = None,
    lam_ratio: float | None = None,
    predictors: Mapping[Hashable, Any] | Sequence[Hashable] | None = None,
    predictor_weights: ArrayLike | Mapping[str, float] | None = None,
    weights: Hashable | None = None,
    fit_weights: Hashable | None = None,
    agg_weights: Hashable | None = None,
    min_t0: int | None = None,
    max_missing: int | None = None,
    carryover_rm: int = 0,
    anticipation: int = 0,
    se: bool = True,
    nboots: int = DEFAULT_NBOOTS,
    alpha: float = 0.05,
    vartype: str = "auto",
    cluster: Hashable | Sequence[Hashable] | None = None,
    ci_method: str | None = None,
    use_t: bool = True,
    cv: CV | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    tol: float = 1e-7,
    max_iter: int = 5000,
    **unknown: Never,
) -> FectResults:
    """Estimate treatment effects by imputing the untreated outcomes of treated observations.

    The model ``y = x'beta + unit effect + period effect + loadings'factors`` is fitted to the
    untreated observations alone (Liu, Wang and Xu, 2024).

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | absorbed effects"``. The first term on the right is
        the 0/1 treatment. Covariates take any formulaic syntax. After ``|`` come effects such as
        ``region^year``, ``unit[year]`` (unit trends) and ``year[z]`` (period slopes).
    data : DataFrame or path
        A pandas, polars or pyarrow table, or a file, with one row per unit and period.
    index : [unit, time], optional
        The two columns; by default the frame's two-level index. Several columns may name the
        unit, as in ``[["state", "sex"], "year"]`` or ``["state^sex", "year"]``. Time may be a year
        and its quarter, month, week or half, as in ``["state", ["year", "quarter"]]``, or a year,
        a month and a day. Formulas and results then call it ``year^quarter``.
    method : {"fe", "ife", "mc", "both", "gsynth", "sc", "asc", "sdid", "trop", "auto"}
        No factors; a number of factors; matrix completion; whichever of those two
        cross-validation prefers; factors from never-treated units alone; synthetic control;
        its ridge-augmented form; synthetic difference-in-differences; matrix completion weighted
        towards nearby periods and like units; or the mean of methods that the backtest finds best.
    family : {"gaussian", "poisson"}
        ``"poisson"`` fits ``E[y] = exposure * exp(x'beta + fixed effects)``, for counts and other
        outcomes that are never negative, and needs ``method="fe"``. ``att`` stays in the outcome's
        units, and other effects, tests and plots are then proportional by default.
    exposure : str, optional
        A positive column, such as the population, that multiplies the mean of a Poisson model.
    cross_sections : bool
        Whether a unit may have many rows in a period, as a state has a survey's respondents. They
        must share its treatment, and may differ in their covariates and weights.
    force : {"two-way", "unit", "time", "none"}
        The additive effects.
    r : int or (int, int), optional
        The number of factors, or a range to cross-validate; 0 to 5 by default.
    lam : float or list of float, optional
        The penalty of matrix completion, which shrinks singular values by ``lam * N * T``. A list
        is cross-validated, as is the default grid.
    ridge : "auto" or float
        A penalty on factors and loadings; 0 is plain least squares. ``"auto"`` lets the default
        cross-validation choose it along with the rank. With a fixed rank or another scheme, it
        applies none unless least squares leaves the imputed values undetermined, and then warns.
        For "asc" it is the penalty of the outcome model, and ``"auto"`` cross-validates it.
    decay, likeness : float, optional
        How fast the weights of "trop" fall with a period's distance from the treatment, and with
        a unit's distance from the treated; 0 gives equal weights. The backtest chooses any that is
        left out, so giving both skips the tuning.
    lam_ratio : float, optional
        The penalty of "trop", as a share of the least that would leave no factor; 0.05 by default.
    predictors : dict or list, optional
        What "sc" matches, if not every outcome before treatment. In
        ``{"beer": (1984, 1988), "cigsale": [1975, 1980]}`` the tuple is a range to average over,
        skipping missing values, and the list gives one predictor for each period. None in their
        place, or a plain list of columns, averages over all periods before treatment.
    predictor_weights : list, dict or Series, optional
        The weights of the predictors, each scaled by its standard deviation, in their order or by
        their names. By default they are chosen to fit the outcome before treatment.
    weights, fit_weights, agg_weights : str, optional
        A column that weights both the fit and the averages, or each alone.
    min_t0 : int, optional
        The fewest untreated periods that a unit needs: 5 for "ife", "mc", "both" and "gsynth",
        and otherwise 1. It may be 0 for "fe" without unit effects.
    max_missing : int, optional
        The most missing periods that a unit may have.
    carryover_rm : int
        Periods after each exit that stay out of the fit and the ATT.
    anticipation : int
        Periods before each onset that stay out of the fit and the ATT. The event study shows their
        effects, and the tests look at the periods before them.
    se : bool
        Whether to compute standard errors.
    nboots : int
        The number of bootstrap draws.
    alpha : float
        One minus the confidence level.
    vartype : {"auto", "bootstrap", "jackknife", "analytic", "parametric", "bjs"}
        ``"auto"`` is the bootstrap, or with under five treated units the parametric bootstrap,
        ``"parametric"``; naming ``cluster`` or ``ci_method`` keeps the bootstrap. ``"analytic"``
        is for "fe", "ife" and "gsynth", and ``"bjs"``, as in Stata's did_imputation, for "fe".
    cluster : str or [str, str], optional
        A column that nests units; by default the unit. ``"analytic"`` and ``"bjs"`` also take one
        that units move between, and ``"analytic"`` takes two, as a list or as ``"state + year"``.
    ci_method : {"normal", "percentile", "basic", "bc", "bca"}, optional
        How bootstrap draws become intervals. The default, "normal", is the estimate plus or minus
        a multiple of its standard error.
    use_t : bool
        Whether intervals and tests use each estimate's degrees of freedom, ``df_inference``.
        False gives normal ones, as the paper and R's fect do.
    cv : CV, optional
        The cross-validation scheme; by default ``CV("placebo")``. ``CV()`` is the paper's.
    seed : int or None
        Results depend on the data and the seed alone. None draws a fresh one.
    n_jobs : int, optional
        The most processes to use. They start only when the work is long enough to pay for them.
    progress : bool, optional
        By default, a bar appears for long work in a terminal or notebook.
    tol : float
        Iteration stops when no prediction moves by this many residual standard deviations, or in a
        Poisson model by this share of itself.
    max_iter : int
        The most iterations of one fit.
    **unknown
        Any other keyword is an error, which names the option that was probably meant.

    Returns
    -------
    FectResults

    Raises
    ------
    PanelError
        If the data, the formula or the options cannot be used.
    """
    given = {name: value for name, value in locals().items() if name in _DEFAULTS} | unknown
    return Fect(formula, data, index, _context=capture_caller_variables(formula), **given).fit(
        method
    )


_DEFAULTS: dict[str, Any] = dict(fect.__kwdefaults__ or {})


class Fect:
    """A formula bound to a panel, ready to fit: the statsmodels spelling of `fect`.

    Both `from_formula` and `fit` take any option of `fect`; those of `fit` win.

    Attributes
    ----------
    formula : str
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        index: Index = None,
        *,
        _context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self.formula, self._index, self._settings = formula, index, merge(_DEFAULTS, options)
        context = capture_caller_variables(formula) if _context is None else _context
        with single_threaded_blas(), translate_memory_error():
            self._source = build(formula, data, _columns(index, self._settings), context)

    @classmethod
    def from_formula(cls, formula: str, data: Any, index: Index = None, **options: Any) -> "Fect":
        """Evaluate the formula on the data. The arguments are those of `fect`."""
        return cls(formula, data, index, _context=capture_caller_variables(formula), **options)

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._source.panel.names.outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of the treatment and the covariates."""
        names = self._source.panel.names
        return [names.treatment, *names.covariates]

    def fit(self, method: str = "fe", **options: Any) -> FectResults:
        """Fit the model. The arguments are those of `fect`."""
        settings, source = merge(self._settings, options), self._source
        checked = read_options(method, settings)
        given = {k: value for k, value in settings.items() if repr(value) != repr(_DEFAULTS[k])}
        with translate_memory_error():
            if (columns := _columns(self._index, settings)) != source.columns:
                source = build(self.formula, source.table, columns, source.environment.variables())
            analysis = analyse(source, checked, {"method": method} | given)
        return FectResults(self._with_terms(list(analysis.params.index)), analysis)

    def _with_terms(self, terms: list[str]) -> "Fect":
        """Return the model as statsmodels' ``summary_col`` needs it.

        That labels a result's rows by ``model.data.param_names``, or else ``exog_names``. A model
        can have several fits, so one that dropped a covariate takes a copy with its own names.
        """
        if self.exog_names == terms:
            return self
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), data=SimpleNamespace(param_names=terms))
        return copy

    def __repr__(self) -> str:
        n, t = self._source.panel.y.shape
        return f"Fect({self.formula!r}, {n:,} units by {t:,} periods)"


def _columns(index: object, settings: Mapping[str, Any]) -> DataOptions:
    """Check and collect the options that decide how the table is read."""
    return DataOptions.read(
        index,
        weights=settings["weights"],
        fit_weights=settings["fit_weights"],
        agg_weights=settings["agg_weights"],
        cluster=settings["cluster"],
        cross_sections=settings["cross_sections"],
        anticipation=settings["anticipation"],
        predictors=settings["predictors"],
        predictor_weights=settings["predictor_weights"],
        exposure=settings["exposure"],
    )
