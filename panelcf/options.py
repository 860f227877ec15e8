"""The options of a fit, checked once at the door."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from panelcf._utils.arguments import bool_like, float_like, int_like, string_like, window_like
from panelcf._utils.parallel import Execution
from panelcf._utils.text import listed
from panelcf.errors import PanelError, UnknownOption, warn
from panelcf.estimators.base import Hyperparameters, StoppingRule
from panelcf.estimators.registry import FAMILIES, METHODS
from panelcf.inference.base import VarianceOptions
from panelcf.inference.registry import VARIANCES
from panelcf.model_selection.block_folds import BACKTEST, CV
from panelcf.model_selection.rank_and_penalty import SelectionOptions
from panelcf.sample.rules import SampleRules

FORCES = ("two-way", "unit", "time", "none")
CI_METHODS = ("normal", "percentile", "basic", "bc", "bca")
DEFAULT_NBOOTS = 1000

_BY_FORMULA = {
    "cfe": 'such as "y ~ d | region^year + unit[year] + year[z]"',
    "polynomial": 'such as "y ~ d | unit[poly(year, 2)]" for quadratic unit trends',
    "bspline": 'such as "y ~ d | unit[bs(year, df=4)]" for spline unit trends',
}


@dataclass(frozen=True)
class Options:
    """Everything that a fit depends on besides the data."""

    rules: SampleRules
    selection: SelectionOptions
    variance: VarianceOptions
    stopping: StoppingRule
    execution: Execution
    seed: int

    @property
    def anticipation(self) -> int:
        return self.rules.anticipation


def read_options(method: object, given: Mapping[str, Any]) -> Options:
    """Check the keywords of `fect`, each alone and against the others."""
    if isinstance(method, str) and method in _BY_FORMULA:
        raise PanelError(
            f'There is no method="{method}": write those effects after "|" in the formula, '
            f'{_BY_FORMULA[method]}, and use method="fe", "ife" or "mc".'
        )
    method = string_like("method", method, list(METHODS))
    family = _family(method, given["family"], given["exposure"])
    min_t0, missing = given["min_t0"], given["max_missing"]
    rules = SampleRules(
        force=string_like("force", given["force"], FORCES),
        min_t0=METHODS[method].min_t0 if min_t0 is None else int_like("min_t0", min_t0, 0),
        max_missing=None if missing is None else int_like("max_missing", missing, 0),
        carryover_rm=int_like("carryover_rm", given["carryover_rm"], 0),
        anticipation=int_like("anticipation", given["anticipation"], 0),
        donors_only=METHODS[method].donors_only,
        family=family,
    )
    if not (rules.min_t0 or METHODS[method].estimator.is_ols):
        raise PanelError(
            f'min_t0 must be at least 1 with method="{method}", which learns about each unit from '
            'its untreated periods. min_t0=0 is for method="fe" without unit effects.'
        )
    if given["predictors"] is not None and "predictors" not in METHODS[method].takes:
        raise PanelError(
            f'predictors applies to method="sc", not to "{method}". Use that method, or put '
            "covariates that vary over time in the formula."
        )
    return Options(
        rules,
        _selection(method, given),
        _variance(method, family, given),
        StoppingRule(
            float_like("tol", given["tol"], 0, 1), int_like("max_iter", given["max_iter"], 1)
        ),
        _execution(given["n_jobs"], given["progress"]),
        read_seed(given["seed"]),
    )


def _family(method: str, family: object, exposure: object) -> str:
    family = string_like("family", family, list(FAMILIES))
    if method not in FAMILIES[family]:
        raise PanelError(
            f'family="{family}" is for method={listed(FAMILIES[family])} only, not for '
            f'"{method}". To relax parallel trends, add unit trends or period slopes after "|"; or '
            f'fit method="{method}" to a rate or a log, without family.'
        )
    if exposure is not None and family != "poisson":
        raise PanelError('exposure needs family="poisson". For a linear model, fit the rate.')
    return family


def read_seed(seed: object) -> int:
    """Check ``seed``, or draw one for None."""
    return (
        int(np.random.default_rng().integers(2**63)) if seed is None else int_like("seed", seed, 0)
    )


def _selection(method: str, given: Mapping[str, Any]) -> SelectionOptions:
    ranks, lams, takes = _ranks(given["r"]), _lams(given["lam"]), METHODS[method].takes
    ridge, cv = given["ridge"], given["cv"]
    automatic = isinstance(ridge, str) and ridge == "auto"
    penalty = None if automatic else float_like('ridge, unless "auto",', ridge, closed=True)
    linear = METHODS[method].estimator.is_ols  # r=0 and ridge=0 describe such a method truly
    if "r" not in takes and ranks is not None and not (linear and ranks == (0,)):
        raise PanelError(
            f'r sets the number of factors, but method="{method}" does not take one. '
            'Use method="ife", or leave r out.'
        )
    if "ridge" not in takes and not automatic and not (linear and penalty == 0):
        raise PanelError(
            f'ridge applies to method="ife", "gsynth" and "asc", not to "{method}". Use one of '
            "those methods, or leave ridge out."
        )
    if "lam" not in takes and lams is not None:
        cure = "Give lam_ratio" if "lam_ratio" in takes else 'Use method="mc"'
        raise PanelError(
            f'lam is the penalty of method="mc", and method="{method}" does not take one. '
            f"{cure}, or leave lam out."
        )
    trop = _trop_settings(method, given)
    if cv is not None and not isinstance(cv, CV):
        raise PanelError(
            f"cv must be a panelcf.CV, such as CV(folds=20); got {cv!r}. Cross-validation runs "
            "unless r or lam is a single number."
        )
    grids = [grid for name, grid in (("r", ranks), ("lam", lams)) if name in takes]
    fixed = len(grids) < 2 and all(grid is not None and len(grid) == 1 for grid in grids)
    if METHODS[method].fallback is not None:
        fixed = {"decay", "likeness"} <= trop.keys()
        if cv is not None and cv.method != BACKTEST:
            raise PanelError(
                f'method="{method}" weights periods by their distance from the treatment, which '
                f'the {cv.method} scheme does not mimic. Leave cv out, or use CV("placebo").'
            )
    if cv is not None and "ridge" in takes and not grids:
        raise PanelError(
            f'method="{method}" chooses its penalty by leaving out each period in turn, and takes '
            "no other scheme. Leave cv out."
        )
    if fixed and cv not in (None, CV(), CV(BACKTEST)):
        cure = 'give a range, such as method="ife", r=(0, 5)'
        raise PanelError(
            "cv was given, but there is nothing to choose between. Leave cv out, or "
            f"{'omit decay or likeness' if trop else cure}."
        )
    settings = replace(Hyperparameters(ranks, lams, penalty), **trop)
    return SelectionOptions(method, settings, cv or CV(BACKTEST), cv is not None)


def _trop_settings(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check those of TROP's settings that were given."""
    names = [name for name in METHODS["trop"].takes if given[name] is not None]
    if refused := [name for name in names if name not in METHODS[method].takes]:
        raise PanelError(
            f'{refused[0]} applies to method="trop", not to "{method}". Use that method, or leave '
            f"{refused[0]} out."
        )
    return {name: float_like(name, given[name], closed=name != "lam_ratio") for name in names}


def _ranks(r: object) -> tuple[int, ...] | None:
    if r is None:
        return None
    if isinstance(r, tuple | list | np.ndarray):
        low, high = window_like("r", r)
        r = range(low, high + 1)
    if isinstance(r, range) and r:
        # No data carry more, and the fit needs only the largest to say so.
        return tuple(sorted({int_like("r", rank, 0) for rank in (*r[:10_000], r[-1])}))
    return (int_like("r", r, 0),)


def _lams(lam: object) -> tuple[float, ...] | None:
    if lam is None:
        return None
    values = [lam] if isinstance(lam, Real | str) or not np.iterable(lam) else list(lam)
    if not values:
        raise PanelError("lam is empty. Give a penalty, a list of them, or None for the default.")
    return tuple(sorted({float_like("lam", value) for value in values}, reverse=True))


def vartypes() -> list[str]:
    """Return the values that ``vartype`` can take."""
    return ["auto", *VARIANCES]


def _variance(method: str, family: str, given: Mapping[str, Any]) -> VarianceOptions:
    name = string_like("vartype", given["vartype"], vartypes())
    named, use_t = given["ci_method"] is not None, bool_like("use_t", given["use_t"])
    interval = string_like("ci_method", given["ci_method"], CI_METHODS) if named else "normal"
    default = VARIANCES["bootstrap"]
    asked = VarianceOptions(
        kind=VARIANCES.get(name, default),
        nboots=int_like("nboots", given["nboots"], 2),
        alpha=float_like("alpha", given["alpha"], 0, 0.5),
        ci_method=interval,
        use_t=use_t,
        automatic=name not in VARIANCES and not named and given["cluster"] is None,
    )
    kind, draws = asked.kind, asked.nboots
    if not bool_like("se", given["se"]):
        if kind is not default or interval != "normal":
            raise PanelError("vartype and ci_method need standard errors. Leave out se=False.")
        if draws != DEFAULT_NBOOTS:
            warn(f"nboots={draws} has no effect with se=False.")
        return asked.disabled()
    able = [key for key, one in METHODS.items() if kind.supports(one.estimator)]
    if method in able and not kind.supports(FAMILIES[family][method].estimator):
        raise PanelError(f'vartype="{name}" is not for family="{family}". Use "analytic".')
    if method not in able:
        raise PanelError(
            f'vartype="{name}" is for method={listed(able, 9)} only. With "{method}" use '
            '"bootstrap", "jackknife" or "parametric".'
        )
    if interval not in kind.ci_methods:
        raise PanelError(
            f'ci_method="{interval}" needs vartype="bootstrap", not "{name}". '
            'Change one of them, or use ci_method="normal".'
        )
    if not kind.random and draws != DEFAULT_NBOOTS:
        warn(f'nboots={draws} has no effect with vartype="{name}", which is not a bootstrap.')
    return asked


def _execution(n_jobs: object, progress: object) -> Execution:
    jobs = None if n_jobs is None else int_like("n_jobs", n_jobs)
    if jobs == 0:
        raise PanelError("n_jobs must be a number of processes, or -1 for all cores; got 0.")
    return Execution(jobs, None if progress is None else bool_like("progress", progress))


_FROM_R = {
    "cv": "a range for r, such as r=(0, 5), or a list for lam",
    "cl": "cluster",
    "w": "weights",
    "k": "cv=CV(folds=...)",
    "lambda": "lam",
    "cores": "n_jobs",
    "parallel": "n_jobs",
    "group": "res.effects(by=...) on the result",
    "placebotest": "res.placebo_test() on the result",
    "placeboperiod": "res.placebo_test(periods) on the result",
    "carryovertest": "res.carryover_test() on the result",
    "carryoverperiod": "res.carryover_test(periods) on the result",
    "loo": "res.pretrend_test() on the result",
    "permute": "res.permutation_test() on the result",
    "shift": "anticipation",
    "offset": 'exposure, which is the exponential of an offset, with family="poisson"',
    "panel": "cross_sections=True for repeated cross-sections",
    "clustervar": "cluster",
    "hetby": "res.effects(by=...) on the result",
    "project": "res.effects(project=...) on the result",
    "horizons": "res.dynamic() on the result",
    "pretrends": "res.pretrend_test() on the result",
}


def merge(settings: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with these options in their place, refusing names that they lack."""
    for name in options.keys() - settings.keys():
        key = re.sub(r"[\W_]", "", name.lower())
        near = get_close_matches(key, settings, n=1)
        hint = f' Did you mean "{near[0]}"?' if near else ""
        if key in _FROM_R:
            hint = f" Use {_FROM_R[key]}."
        raise UnknownOption(f'There is no option "{name}".{hint}')
    return {**settings, **options}
