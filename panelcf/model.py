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

    A model of the untreated outcome is fitted to the untreated observations alone. In Liu, Wang and
    Xu (2024) it is ``Y(0) = x'beta + unit effect + period effect + loadings'factors + error``. The
    effect on a treated observation is its outcome minus the model's prediction, and the average of
    these effects estimates the average treatment effect on the treated (ATT).

    Most calls need only ``formula``, ``data``, ``index`` and ``method``. The other options follow
    in this order: the model, the weights, the sample, inference and computation.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | absorbed fixed effects"``. The first term on the right
        is the 0/1 treatment, which may switch on and off. Covariates take any formulaic syntax.
        After ``|`` come terms such as ``region^year`` (region-by-year effects), ``unit[year]``
        (unit trends) and ``year[z]`` (a slope on ``z`` in each period).
    data : DataFrame or path
        A pandas, polars or pyarrow table, or the path of a file that `read_panel` can read, with
        one row per unit and period. The panel may be unbalanced.
    index : [unit, time], optional
        The names of the unit and time columns. The default is the frame's two-level index. Several
        columns may identify the unit, as in ``[["state", "sex"], "year"]`` or
        ``["state^sex", "year"]``. Time may be a year and its quarter, month, week or half, as in
        ``["state", ["year", "quarter"]]``, or a year, a month and a day. Formulas and results then
        call it ``year^quarter``.
    method : str, default "fe"
        The estimator of the untreated outcomes.

        - ``"fe"``: additive fixed effects (FEct).
        - ``"ife"``: interactive fixed effects, a factor model (IFEct).
        - ``"mc"``: matrix completion with a nuclear-norm penalty (MC).
        - ``"both"``: IFEct or MC, whichever cross-validation prefers.
        - ``"gsynth"``: generalised synthetic control, with factors from never-treated units.
        - ``"sc"``: synthetic control (SC).
        - ``"asc"``: ridge-augmented synthetic control (ASC).
        - ``"sdid"``: synthetic difference-in-differences (SDID).
        - ``"trop"``: the triply robust panel estimator (TROP), which is matrix completion
          weighted towards nearby periods and similar units.
        - ``"auto"``: a model average of IFEct, SDID and TROP, weighted by their errors in
          cross-validation. It is FEct if none of them predicts clearly better.
    family : {"gaussian", "poisson"}, default "gaussian"
        ``"poisson"`` fits ``E[y] = exposure * exp(x'beta + fixed effects)``, for counts and other
        non-negative outcomes. It needs ``method="fe"``. ``att`` stays in the outcome's units, while
        other effects, tests and plots are proportional by default.
    exposure : str, optional
        A positive column, such as the population, that multiplies the mean of a Poisson model.
    cross_sections : bool, default False
        Whether the data are repeated cross-sections, with many rows for a unit and period, such as
        the survey respondents in a state and year. Those rows must have the same treatment, and may
        differ in their covariates and weights.
    force : {"two-way", "unit", "time", "none"}, default "two-way"
        Which additive fixed effects the model has.
    r : int or (int, int), optional
        For "ife", "gsynth" and "both": the number of factors, or the ends of a range to
        cross-validate. The default is the range 0 to 5.
    lam : float or list of float, optional
        For "mc" and "both": the nuclear-norm penalty, which shrinks singular values by
        ``lam * N * T``. A list is cross-validated, and so is the default grid.
    ridge : "auto" or float, default "auto"
        For "ife", "gsynth" and "both": a ridge penalty on the factors and loadings, where 0 is
        plain least squares. With ``"auto"``, the default cross-validation chooses it together with
        the rank. If the rank is fixed or ``cv`` names another scheme, ``"auto"`` applies a penalty
        only if least squares leaves the imputed values undetermined, and then warns. For "asc": the
        penalty of the outcome model, which ``"auto"`` cross-validates.
    decay : float, optional
        For "trop": the rate at which a period's weight falls with its distance from the treatment.
        0 gives equal weights. By default it is cross-validated.
    likeness : float, optional
        For "trop": the rate at which a unit's weight falls with its distance from the treated
        units. 0 gives equal weights. By default it is cross-validated. Giving both ``decay`` and
        ``likeness`` skips the tuning.
    lam_ratio : float, optional
        For "trop": the nuclear-norm penalty, as a fraction of the smallest penalty that would
        remove every factor. The default is 0.05.
    predictors : dict or list, optional
        For "sc": the variables to match. The default is the outcome in every pre-treatment period.
        In ``{"beer": (1984, 1988), "cigsale": [1975, 1980]}`` the tuple is a range of periods to
        average over, skipping missing values, and the list gives one predictor for each period.
        None in their place, or a plain list of columns, averages over all pre-treatment periods.
    predictor_weights : list, dict or Series, optional
        For "sc": the weights of the predictors, in their order or by name. They apply after each
        predictor is scaled by its standard deviation. By default they are chosen to fit the
        pre-treatment outcome.
    weights : str, optional
        A column of weights for both the model fit and the average effects.
    fit_weights : str, optional
        A column of weights for the model fit alone.
    agg_weights : str, optional
        A column of weights for the average effects alone.
    min_t0 : int, optional
        Units with fewer untreated periods than this are dropped. The default is 5 for "ife", "mc",
        "both" and "gsynth", and otherwise 1. It may be 0 for "fe" without unit effects.
    max_missing : int, optional
        Units with more missing periods than this are dropped. By default there is no limit.
    carryover_rm : int, default 0
        The number of periods after each exit from treatment to exclude from the fit and the ATT.
    anticipation : int, default 0
        The number of periods before each onset of treatment to exclude from the fit and the ATT.
        The event study shows their effects, and the diagnostic tests use the periods before them.
    se : bool, default True
        Whether to compute standard errors.
    nboots : int, default 1000
        The number of bootstrap replications.
    alpha : float, default 0.05
        The significance level. Confidence intervals have the level ``1 - alpha``.
    vartype : str, default "auto"
        The variance estimator.

        - ``"auto"``: ``"bootstrap"``, or ``"parametric"`` if there are fewer than five treated
          units and the design allows it. Giving ``cluster`` or ``ci_method`` keeps the bootstrap.
        - ``"bootstrap"``: resample clusters with replacement, and refit.
        - ``"jackknife"``: leave out one cluster at a time, and refit.
        - ``"analytic"``: a cluster-robust formula, for "fe", "ife" and "gsynth".
        - ``"parametric"``: the parametric bootstrap, from placebo errors of never-treated units.
        - ``"bjs"``: the variance of Borusyak, Jaravel and Spiess (2024), for "fe".
    cluster : str or [str, str], optional
        The column to cluster by, within which units must be nested. The default is the unit.
        ``"analytic"`` and ``"bjs"`` also allow units to move between clusters. ``"analytic"``
        allows two-way clustering, given as a list or as ``"state + year"``.
    ci_method : {"normal", "percentile", "basic", "bc", "bca"}, optional
        The type of bootstrap confidence interval. The default, ``"normal"``, is the estimate plus
        or minus a critical value times its standard error. ``"bc"`` is the bias-corrected
        percentile interval, and ``"bca"`` is bias-corrected and accelerated.
    use_t : bool, default True
        Whether intervals and tests use the t distribution, with each estimate's own degrees of
        freedom (``df_inference``). False uses the normal distribution, as Liu, Wang and Xu do.
    cv : CV, optional
        The cross-validation scheme. The default, ``CV("placebo")``, holds out untreated periods in
        the pattern of the real treatment. ``CV()`` is the block scheme of Liu, Wang and Xu.
    seed : int or None, default 0
        The seed of all bootstrap replications and folds. The same data, options and seed give the
        same results. None picks a new seed, which ``res.seed`` reports.
    n_jobs : int, optional
        The maximum number of processes. The default is all cores, or the number set by
        ``joblib.parallel_config``. Extra processes start only for long computations.
    progress : bool, optional
        Whether to show a progress bar. By default one appears for long computations in a terminal
        or notebook.
    tol : float, default 1e-7
        The convergence tolerance. Iteration stops when no prediction changes by this many residual
        standard deviations or, in a Poisson model, by this fraction of its value.
    max_iter : int, default 5000
        The maximum number of iterations in one fit.
    **unknown
        Any other keyword raises an error that suggests the option that was probably meant.

    Returns
    -------
    FectResults
        The estimates, with methods for event studies, diagnostic tests, plots and reports.

    Raises
    ------
    PanelError
        If the data, the formula or the options cannot be used.

    References
    ----------
    Liu, L., Wang, Y. and Xu, Y. (2024). A practical guide to counterfactual estimators for causal
    inference with time-series cross-sectional data. *American Journal of Political Science*, 68(1),
    160-176.

    Abadie, A., Diamond, A. and Hainmueller, J. (2010). Synthetic control methods for comparative
    case studies. *Journal of the American Statistical Association*, 105(490), 493-505.

    Arkhangelsky, D., Athey, S., Hirshberg, D. A., Imbens, G. W. and Wager, S. (2021). Synthetic
    difference-in-differences. *American Economic Review*, 111(12), 4088-4118.

    Athey, S., Bayati, M., Doudchenko, N., Imbens, G. and Khosravi, K. (2021). Matrix completion
    methods for causal panel data models. *Journal of the American Statistical Association*,
    116(536), 1716-1730.

    Athey, S., Imbens, G., Qu, Z. and Viviano, D. (2025). Triply robust panel estimators.
    arXiv:2508.21536.

    Ben-Michael, E., Feller, A. and Rothstein, J. (2021). The augmented synthetic control method.
    *Journal of the American Statistical Association*, 116(536), 1789-1803.

    Borusyak, K., Jaravel, X. and Spiess, J. (2024). Revisiting event-study designs: robust and
    efficient estimation. *Review of Economic Studies*, 91(6), 3253-3285.

    Xu, Y. (2017). Generalized synthetic control method: causal inference with interactive fixed
    effects models. *Political Analysis*, 25(1), 57-76.

    Examples
    --------
    The effect of castle-doctrine laws on the log homicide rate, by FEct:

    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.fect("l_homicide ~ post", data, index=["sid", "year"])
    >>> res.to_frame().round(3)
          estimate     se  pvalue  ci_low  ci_high  count
    post     0.067  0.057   0.255  -0.053    0.186     74

    The effect of California's Proposition 99 on cigarette sales, by synthetic control:

    >>> data = panelcf.datasets.load("prop99")
    >>> res = panelcf.fect("cigsale ~ treated", data, ["state", "year"], method="sc", se=False)
    >>> round(res.att, 1)
    -19.5
    """
    given = {name: value for name, value in locals().items() if name in _DEFAULTS} | unknown
    return Fect(formula, data, index, _context=capture_caller_variables(formula), **given).fit(
        method
    )


_DEFAULTS: dict[str, Any] = dict(fect.__kwdefaults__ or {})


class Fect:
    """A model that is specified but not yet fitted: `fect` in two steps, as in statsmodels.

    The formula is evaluated once, and the model can then be fitted by several methods.

    Parameters
    ----------
    formula : str
        The outcome, treatment, covariates and absorbed fixed effects, as in `fect`.
    data : DataFrame or path
        The panel, as in `fect`.
    index : [unit, time], optional
        The unit and time columns, as in `fect`.
    **options
        Any keyword options of `fect`. They are the defaults of every call to `fit`.

    Attributes
    ----------
    formula : str
        The formula, as it was given.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> model = panelcf.Fect.from_formula("l_homicide ~ post", data, ["sid", "year"])
    >>> round(model.fit("fe", vartype="analytic").att, 3)
    0.067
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
        """Create a model from a formula and a panel.

        Parameters
        ----------
        formula : str
            The outcome, treatment, covariates and absorbed fixed effects, as in `fect`.
        data : DataFrame or path
            The panel, as in `fect`.
        index : [unit, time], optional
            The unit and time columns, as in `fect`.
        **options
            Any keyword options of `fect`. They are the defaults of every call to `fit`.

        Returns
        -------
        Fect
            The model, ready to fit.
        """
        return cls(formula, data, index, _context=capture_caller_variables(formula), **options)

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._source.panel.names.outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of the treatment and the covariates."""
        names = self._source.panel.names
        return [names.treatment, *names.covariates]

    def fit(self, method: str = "fe", **options: Any) -> FectResults:
        """Fit the model.

        Parameters
        ----------
        method : str, default "fe"
            The estimator, as in `fect`.
        **options
            Any keyword options of `fect`. They override those that the model was created with.

        Returns
        -------
        FectResults
            The fitted model.
        """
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
