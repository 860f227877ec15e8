"""Simulated panels, from the designs in appendices C and D of Liu, Wang and Xu.

A design returns the treatment and the systematic part of the untreated outcome, as units x periods
arrays. Its keyword arguments are its parameters, and default to the paper's values.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf.errors import PanelError

_MINIMUM = {"n_units": 2, "n_periods": 2, "t0": 1, "r": 1}


@dataclass(frozen=True)
class DesignDraw:
    """One panel before errors and treatment effects are added."""

    treated: Bools
    untreated_mean: Floats
    covariates: dict[str, Floats] = field(default_factory=dict)


def reversals(rng: Generator, *, n_units: int = 200, n_periods: int = 35) -> DesignDraw:
    """Appendix D.1: two factors, two covariates and a treatment that switches on and off."""
    alpha, xi = _additive_effects(rng, n_units, n_periods)
    loadings = rng.standard_normal((n_units, 2))
    factors = np.stack([_trend(rng, n_periods), rng.standard_normal(n_periods)])
    x1, x2 = rng.standard_normal((2, n_units, n_periods))

    additive = alpha[:, None] + xi
    log_odds = -1 + 0.5 * loadings @ factors + 0.2 * additive + rng.normal(0, 0.1, additive.shape)
    treated = np.zeros((n_units, n_periods), dtype=bool)
    previous = np.zeros(n_units, dtype=bool)
    for t in range(n_periods):
        treated[:, t] = previous = rng.random(n_units) < expit(log_odds[:, t] + 0.5 * previous)

    mean = 5 + x1 + 3 * x2 + (loadings * [1.5, 1]) @ factors + additive
    return DesignDraw(treated, mean, {"x1": x1, "x2": x2})


def staggered(
    rng: Generator, *, n_units: int = 100, n_periods: int = 20, t0: int | None = None
) -> DesignDraw:
    """Appendix C: staggered adoption with additive effects alone."""
    t0 = _untreated_periods(t0, n_periods, default=n_periods // 4)
    alpha, xi = _additive_effects(rng, n_units, n_periods)
    adopters = _select_half(rng, alpha)
    onsets = t0 + np.arange(adopters.size) * (n_periods - t0) // adopters.size
    return DesignDraw(_adopt(adopters, onsets, n_units, n_periods), 5 + alpha[:, None] + xi)


def factors(
    rng: Generator, *, n_units: int = 200, n_periods: int = 30, t0: int | None = None, r: int = 2
) -> DesignDraw:
    """Appendix D.2: `r` factors of equal strength, whose total variance is 1 for any `r`."""
    t0 = _untreated_periods(t0, n_periods, default=2 * n_periods // 3)
    alpha, xi = _additive_effects(rng, n_units, n_periods)
    treated = _adopt(_select_half(rng, alpha), t0, n_units, n_periods)
    interactive = rng.standard_normal((n_units, r)) @ rng.standard_normal((r, n_periods))
    return DesignDraw(treated, 5 + interactive / np.sqrt(r) + alpha[:, None] + xi)


def confounder(
    rng: Generator, *, n_units: int = 100, n_periods: int = 40, t0: int | None = None, k: float = 1
) -> DesignDraw:
    """Appendix D.3: one trending factor of strength `k`, on whose loadings units are selected."""
    t0 = _untreated_periods(t0, n_periods, default=3 * n_periods // 4)
    alpha, xi = _additive_effects(rng, n_units, n_periods)
    loadings = rng.standard_normal(n_units)
    treated = _adopt(_select_half(rng, loadings), t0, n_units, n_periods)
    interactive = np.outer(loadings, _trend(rng, n_periods))
    return DesignDraw(treated, 5 + k * interactive + alpha[:, None] + xi)


DESIGNS: dict[str, Callable[..., DesignDraw]] = {
    "reversals": reversals,
    "staggered": staggered,
    "factors": factors,
    "confounder": confounder,
}


def _additive_effects(rng: Generator, n_units: int, n_periods: int) -> tuple[Floats, Floats]:
    """Standard normal unit effects, and period effects that follow a standardised random walk."""
    alpha = rng.standard_normal(n_units)
    walk = rng.standard_normal(n_periods).cumsum()
    return alpha, (walk - walk.mean()) / walk.std(ddof=1)


def _trend(rng: Generator, n_periods: int) -> Floats:
    """Time plus white noise, scaled to variance 1 and not centred."""
    trend: Floats = np.arange(1, n_periods + 1) + rng.standard_normal(n_periods)
    return trend / float(trend.std(ddof=1))


def _select_half(rng: Generator, trait: Floats) -> Ints:
    """The half of the units that rank highest on `trait` plus noise, highest first."""
    score = trait + rng.standard_normal(trait.size)
    return np.argsort(-score)[: trait.size // 2]


def _adopt(adopters: Ints, onsets: Ints | int, n_units: int, n_periods: int) -> Bools:
    """Treat each adopter for good, after `onsets` untreated periods."""
    first = np.full(n_units, n_periods)
    first[adopters] = onsets
    return np.arange(n_periods) >= first[:, None]


def _untreated_periods(t0: int | None, n_periods: int, default: int) -> int:
    if t0 is None:
        return max(default, 1)
    if t0 >= n_periods:
        raise PanelError(
            f"t0={t0} leaves none of the {n_periods} periods treated. Lower t0 or raise n_periods."
        )
    return t0


def simulate(
    design: Literal["reversals", "staggered", "factors", "confounder"] = "reversals",
    *,
    seed: int | None = 0,
    n_units: int | None = None,
    n_periods: int | None = None,
    t0: int | None = None,
    r: int | None = None,
    k: float | None = None,
    sigma: float = 2.0,
) -> pd.DataFrame:
    """Simulate a balanced panel from one of the designs of Liu, Wang and Xu (2024).

    In every design ``y = y0 + effect`` and ``y0 = 5 + u + alpha_i + xi_t + error``, where
    ``alpha_i`` and ``xi_t`` are unit and period effects and ``u`` depends on the design. The effect
    on a treated observation is ``0.4 s + N(0, 0.2^2)``, where ``s`` counts the periods of its
    treatment spell from 1. Below, ``l`` are loadings and ``f`` are factors.

    Parameters
    ----------
    design : str, default "reversals"
        The data-generating process, with its default size in units by periods.

        - ``"reversals"`` (200 x 35): ``u = x1 + 3 x2 + 1.5 l_i1 f_1t + l_i2 f_2t``, and the
          treatment switches on and off. It is the paper's running example.
        - ``"staggered"`` (100 x 20): ``u = 0``, and half of the units adopt the treatment at
          dates spread over the periods after ``t0``. The paper uses it to study standard errors.
        - ``"factors"`` (200 x 30): ``u = (l_i1 f_1t + ... + l_ir f_rt) / sqrt(r)``, and half of
          the units are treated after ``t0``. The paper uses it to compare IFEct with MC.
        - ``"confounder"`` (100 x 40): ``u = k l_i f_t`` with a trending factor, and half of the
          units are treated after ``t0``. The paper uses it to compare the F test with the
          equivalence test.
    seed : int or None, default 0
        The random seed. The same seed gives the same panel, and None gives a new one each time.
    n_units : int, optional
        The number of units. The default depends on the design.
    n_periods : int, optional
        The number of periods. The default depends on the design.
    t0 : int, optional
        The number of periods before any unit is treated. The default is a quarter of the periods in
        ``"staggered"``, two thirds in ``"factors"`` and three quarters in ``"confounder"``. Not for
        ``"reversals"``.
    r : int, optional
        The number of factors, 2 by default. Only for ``"factors"``.
    k : float, optional
        The strength of the confounder, 1 by default. Only for ``"confounder"``.
    sigma : float, default 2.0
        The standard deviation of the error. With the same seed, panels that differ only in
        ``sigma`` or ``k`` share all their random numbers.

    Returns
    -------
    DataFrame
        One row per unit and period, with ``unit`` and ``time`` (both numbered from 1), the outcome
        ``y``, the treatment ``d``, the covariates ``x1`` and ``x2`` (in ``"reversals"``), the true
        ``effect`` (0 where untreated) and the untreated outcome ``y0``.

    Raises
    ------
    PanelError
        If the design is unknown, or a parameter is out of range or does not apply to it.

    References
    ----------
    Liu, L., Wang, Y. and Xu, Y. (2024). A practical guide to counterfactual estimators for causal
    inference with time-series cross-sectional data. *American Journal of Political Science*, 68(1),
    160-176.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.simulate("factors", r=3, seed=1)
    >>> list(data.columns)
    ['unit', 'time', 'y', 'd', 'effect', 'y0']
    >>> true_att = data.loc[data["d"] == 1, "effect"].mean()
    >>> print(f"{true_att:.1f}")
    2.2
    """
    given = {"n_units": n_units, "n_periods": n_periods, "t0": t0, "r": r, "k": k}
    parameters = {name: value for name, value in given.items() if value is not None}
    _check_design(design, parameters)
    _check_values(parameters, seed, sigma)

    rng = np.random.default_rng(seed)
    draw = DESIGNS[design](rng, **parameters)
    shape = draw.treated.shape
    y0 = draw.untreated_mean + sigma * rng.standard_normal(shape)
    effect = np.where(draw.treated, rng.normal(0.4 * _periods_in_spell(draw.treated), 0.2), 0.0)
    position = np.indices(shape, dtype=np.int64) + 1
    columns: dict[str, Floats | Ints] = {
        "unit": position[0],
        "time": position[1],
        "y": y0 + effect,
        "d": draw.treated.astype(np.int64),
        **draw.covariates,
        "effect": effect,
        "y0": y0,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _periods_in_spell(treated: Bools) -> Ints:
    """Periods since the unit was last untreated."""
    time = np.arange(1, treated.shape[1] + 1)
    age: Ints = time - np.maximum.accumulate(np.where(treated, 0, time), axis=1)
    return age


def _parameters_of(design: str) -> list[str]:
    return inspect.getfullargspec(DESIGNS[design]).kwonlyargs


def _check_design(design: object, parameters: dict[str, float]) -> None:
    if not isinstance(design, str) or design not in DESIGNS:
        raise PanelError(f"Unknown design {design!r}. Choose from {', '.join(map(repr, DESIGNS))}.")
    for name in parameters:
        if name not in _parameters_of(design):
            users = " or ".join(repr(other) for other in DESIGNS if name in _parameters_of(other))
            raise PanelError(
                f"The {design!r} design does not use {name}. Leave it out, or choose {users}."
            )


def _check_values(parameters: dict[str, float], seed: object, sigma: object) -> None:
    for name, smallest in _MINIMUM.items():
        if name in parameters and not _is_integer(parameters[name], smallest):
            raise PanelError(
                f"{name} must be an integer of at least {smallest}, not {parameters[name]!r}."
            )
    if "k" in parameters and not _is_finite(parameters["k"]):
        raise PanelError(f"k must be a finite number, not {parameters['k']!r}.")
    if not _is_finite(sigma, smallest=0):
        raise PanelError(f"sigma must be a finite number of at least 0, not {sigma!r}.")
    if seed is not None and not _is_integer(seed, 0):
        raise PanelError(f"seed must be None or an integer of at least 0, not {seed!r}.")


def _is_integer(value: object, smallest: int) -> bool:
    return isinstance(value, int | np.integer) and _is_finite(value, smallest)


def _is_finite(value: object, smallest: float = -math.inf) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        return False
    return math.isfinite(value) and float(value) >= smallest
