"""`did`: a formula and a table in, a difference-in-differences estimate out."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Never

from panelcf._utils.arguments import bool_like, float_like, int_like, string_like
from panelcf._utils.memory import translate_memory_error
from panelcf._utils.parallel import single_threaded_blas
from panelcf.diff_in_diff.design import Design, DidOptions, read_control, read_window
from panelcf.diff_in_diff.estimates import DidEstimates, DidSettings
from panelcf.diff_in_diff.registry import ESTIMATORS, fit_estimator
from panelcf.diff_in_diff.results import DidResults
from panelcf.diff_in_diff.sample import dropped_notes, row_reasons
from panelcf.errors import PanelError, UnknownOption, announce, warn
from panelcf.formula.build import DataOptions, Index, build, check_variation
from panelcf.formula.evaluation import capture_caller_variables
from panelcf.inference.analytic import AnalyticVariance
from panelcf.inference.base import VarianceOptions
from panelcf.inference.clustering import cluster_dimensions
from panelcf.options import merge, read_seed
from panelcf.sample.notes import input_notes


def did(
    formula: str,
    data: Any,
    index: Index = None,
    estimator: str = "cs",
    *,
    control: str | None = None,
    base: str = "universal",
    window: tuple[int, int] | None = None,
    corrective_weights: bool = True,
    weights: Hashable | None = None,
    cluster: Hashable | Sequence[Hashable] | None = None,
    anticipation: int = 0,
    se: bool = True,
    alpha: float = 0.05,
    use_t: bool = True,
    nboots: int | None = None,
    seed: int | None = 0,
    **unknown: Never,
) -> DidResults:
    """Estimate treatment effects by difference in differences.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates"``, as in `fect`. ``"cs"`` adjusts for the levels of the
        covariates, and the other estimators for their changes over time. Only ``"sa"`` and
        ``"twfe"`` accept fixed effects after ``|``.
    data : DataFrame or path-like
        The panel in long form, in any format that `fect` accepts.
    index : list, optional
        The unit and time columns, as in `fect`.
    estimator : {"cs", "sa", "stacked", "dcdh", "twfe"}
        Callaway and Sant'Anna (2021); Sun and Abraham (2021); the stacked estimator of Wing,
        Freedman and Hollingsworth (2024); de Chaisemartin and D'Haultfoeuille (2024); or the
        two-way fixed effects regression. Only the last two allow a treatment that switches off.
    control : {"never", "not_yet"}, optional
        The comparison units of ``"cs"``. The default is the never-treated units if there are any,
        and otherwise the not-yet-treated.
    base : {"universal", "varying"}
        The base period of the pre-treatment estimates of ``"cs"``: the last untreated period, or
        the period before each estimate.
    window : (int, int), optional
        The first and last event time to estimate, where 1 is the first treated period. The ATT then
        averages over this window, except for ``"twfe"``. The default is all event times. For
        ``"stacked"`` it is the widest window, of up to five periods on either side, that keeps half
        of the treated units.
    corrective_weights : bool
        Whether ``"stacked"`` weights each sub-experiment by its share of the treated units. False
        gives the unweighted stacked regression.
    weights : str, optional
        A column of weights. A change between two periods has the weight of the period whose effect
        it estimates.
    cluster : str, optional
        The column to cluster by, which must nest units. The default is the unit.
    anticipation : int
        The number of periods before onset that the treatment may already affect. The base period
        moves back by as many periods.
    se : bool
        Whether to compute standard errors. Each estimator has the cluster-robust standard errors
        that its authors propose.
    alpha : float
        One minus the confidence level.
    use_t : bool
        Whether intervals and tests use t and F distributions, with degrees of freedom that allow
        for few or unequal clusters. False gives the published normal intervals.
    nboots : int, optional
        The number of multiplier bootstrap replications for simultaneous confidence bands. The
        default is large enough to make the simulation error negligible. Nothing else is random.
    seed : int or None
        The random seed of that bootstrap.

    Returns
    -------
    DidResults
        The ATT, with methods for the event study, tests and plots.

    Raises
    ------
    PanelError
        If the data, the formula or the options cannot be used, or the estimator does not apply to
        the design.

    References
    ----------
    Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-Differences with Multiple Time
    Periods. *Journal of Econometrics* 225(2), 200-230.

    de Chaisemartin, C. and D'Haultfoeuille, X. (2024). Difference-in-Differences Estimators of
    Intertemporal Treatment Effects. *Review of Economics and Statistics*.

    Sun, L. and Abraham, S. (2021). Estimating Dynamic Treatment Effects in Event Studies with
    Heterogeneous Treatment Effects. *Journal of Econometrics* 225(2), 175-199.

    Wing, C., Freedman, S. M. and Hollingsworth, A. (2024). Stacked Difference-in-Differences. NBER
    Working Paper 32054.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> res = panelcf.did("l_homicide ~ post", data, ["sid", "year"])
    >>> print(f"{res.att:.3f} ({res.bse.iloc[0]:.3f})")
    0.019 (0.038)

    The effects in the first two treated periods:

    >>> res.dynamic().params.loc[1:2].round(3).tolist()
    [0.014, 0.015]
    """
    if "method" in unknown:
        raise UnknownOption('There is no option "method". In did() it is called estimator.')
    given = merge({name: value for name, value in locals().items() if name in _KEYWORDS}, unknown)
    name = string_like("estimator", estimator, list(ESTIMATORS))
    options, settings = _read_options(name, given), _read_settings(given)
    columns = DataOptions.read(index, weights=weights, cluster=cluster, anticipation=anticipation)
    with single_threaded_blas(), translate_memory_error():
        source = build(formula, data, columns, capture_caller_variables(formula))
        if source.not_nested_reason:
            raise PanelError(
                f"{source.not_nested_reason}. These estimators compare changes within units, so "
                'the clusters must nest units. fect() with vartype="analytic" allows other '
                "clusters."
            )
        panel = source.panel
        design = Design(panel, cluster_dimensions(panel)[0], settings.anticipation)
        check_variation(panel, design.observed & ~panel.treated, unit_effects=True)
        found = DidEstimates(name, design, options, fit_estimator(name, design, options), settings)
        reasons, windowed = row_reasons(source, found), window is not None or name == "stacked"
        notes = announce([*dropped_notes(source, found, reasons, windowed), *input_notes(source)])
        notes += announce([*found.fit.notes, *found.att_notes()])
    return DidResults(source, found, reasons, notes)


_KEYWORDS = {"estimator", *(did.__kwdefaults__ or ())}


def _read_options(name: str, given: Mapping[str, Any]) -> DidOptions:
    control, window = given["control"], given["window"]
    options = DidOptions(
        control=None if control is None else read_control(control),
        base=string_like("base", given["base"], ("universal", "varying")),
        window=None if window is None else read_window(window),
        corrective_weights=bool_like("corrective_weights", given["corrective_weights"]),
    )
    for owner, estimator in ESTIMATORS.items():
        for key in estimator.takes:
            if key not in ESTIMATORS[name].takes and getattr(options, key) != getattr(
                DidOptions, key
            ):
                raise PanelError(
                    f'{key} is an option of estimator="{owner}", and not of "{name}". Leave it out.'
                )
    return options


def _read_settings(given: Mapping[str, Any]) -> DidSettings:
    draws = None if given["nboots"] is None else int_like("nboots", given["nboots"], 2)
    variance = VarianceOptions(
        kind=AnalyticVariance,
        nboots=0,
        alpha=float_like("alpha", given["alpha"], 0, 0.5),
        ci_method="normal",
        use_t=bool_like("use_t", given["use_t"]),
        band_draws=draws,
    )
    if not bool_like("se", given["se"]):
        variance = variance.disabled()
        if draws is not None:
            warn(f"nboots={draws} has no effect with se=False.")
    anticipation = int_like("anticipation", given["anticipation"], 0)
    return DidSettings(variance, read_seed(given["seed"]), anticipation)
