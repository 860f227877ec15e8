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
    formula, data, index
        As in `fect`. ``"cs"`` adjusts for the covariates' levels, and the others for their
        changes over time. Only ``"sa"`` and ``"twfe"`` take effects after ``|``.
    estimator : {"cs", "sa", "stacked", "dcdh", "twfe"}
        Callaway and Sant'Anna (2021); Sun and Abraham (2021); the stacked estimator of Wing,
        Freedman and Hollingsworth (2024); de Chaisemartin and D'Haultfoeuille (2024); or the
        conventional two-way regression. Only the last two take a treatment that switches off.
    control : {"never", "not_yet"}, optional
        The comparison units of ``"cs"``: by default the never-treated, if there are any.
    base : {"universal", "varying"}
        What ``"cs"`` measures the periods before onset from: the last untreated period, or each
        one's predecessor.
    window : (int, int), optional
        The first and last event time to estimate, where 1 is the first treated period. The ATT
        is then that of the window, except for ``"twfe"``. By default it is all of them, but for
        ``"stacked"`` the widest, up to five periods on either side, that keeps half of the
        treated units.
    corrective_weights : bool
        Whether ``"stacked"`` weights each sub-experiment by its treated units. With False it is
        weighted as in the plain stacked regression.
    weights : str, optional
        A column of weights. A change between two periods has the weight of the period whose
        effect it estimates.
    cluster : str, optional
        A column that nests units; by default the unit.
    anticipation : int
        How many periods before onset may already be affected. The base period moves back as far.
    se : bool
        Whether to compute standard errors, which are each method's published clustered ones.
    alpha : float
        One minus the confidence level.
    use_t : bool
        Whether intervals and tests allow for few or unequal clusters. False gives the published
        normal intervals.
    nboots : int, optional
        The draws of the multiplier bootstrap behind a simultaneous band; by default enough for
        their noise not to show. Nothing else is random.
    seed : int or None
        Their seed.

    Returns
    -------
    DidResults

    Raises
    ------
    PanelError
        If the data, the formula or the options cannot be used, or the estimator does not cover
        the design.

    Examples
    --------
    >>> from panelcf import datasets
    >>> res = did("l_homicide ~ post", datasets.load("castle"), ["sid", "year"], "stacked")
    >>> print(res.summary())  # doctest: +SKIP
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
