"""What the restrictions share: an interface, labels, the breakdown value and default bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from panelcf._utils.arrays import Floats
from panelcf.errors import PanelError
from panelcf.sensitivity.event_study import EventStudy
from panelcf.sensitivity.relative_magnitudes import RelativeMagnitudes
from panelcf.sensitivity.smoothness import Smoothness

# The grid on which `breakdown_value` looks for the first bound whose interval reaches zero.
_SCAN_STEPS = 32


class Restriction(Protocol):
    """Robust intervals for one target, as a function of the bound."""

    #: Roughly the bound at which the worst bias is one standard error.
    bound_scale: float

    def interval(self, bound: float) -> tuple[float, float]:
        """Return the interval's ends, in the outcome's units."""


RESTRICTIONS: dict[str, Callable[[EventStudy, Floats, float], Restriction]] = {
    "relative": RelativeMagnitudes,
    "smooth": Smoothness,
}


class RestrictionLabels(NamedTuple):
    """What tables and plots call a restriction, its intervals and its bound."""

    title: str
    method: str
    meaning: str
    axis: str


LABELS = {
    "relative": RestrictionLabels(
        title="relative magnitudes",
        method="Conditional least-favourable hybrid",
        meaning=(
            "After treatment, each period-to-period change in the violation is at most the bound "
            "times the largest such change before treatment. At a bound of 0 the violation keeps "
            "its period-0 value."
        ),
        axis="Bound on later steps, relative to the largest earlier one",
    ),
    "smooth": RestrictionLabels(
        title="smoothness",
        method="Fixed-length intervals",
        meaning=(
            "The violation's slope changes by at most the bound per period. At a bound of 0 the "
            "violation is linear."
        ),
        axis="Bound on the change in slope per period",
    ),
}


def breakdown_value(restriction: Restriction) -> float:
    """Return the smallest bound at which the interval reaches zero."""
    low, high = restriction.interval(0.0)
    if low <= 0 <= high:
        return 0.0

    def distance_from_zero(bound: float) -> float:
        ends = restriction.interval(bound)
        return ends[0] if low > 0 else -ends[1]

    # Both kinds of interval grow without limit on either side, so the doubling ends.
    upper = restriction.bound_scale
    while distance_from_zero(upper) > 0:
        upper *= 2
    # Intervals need not be nested, so look for the first crossing before refining it.
    grid = np.linspace(0, upper, _SCAN_STEPS + 1).tolist()
    first = next(i for i in range(1, len(grid)) if distance_from_zero(grid[i]) <= 0)
    return float(brentq(distance_from_zero, grid[first - 1], grid[first], xtol=1e-12 * upper))


def default_bounds(restriction: Restriction) -> Floats:
    """Return bounds from zero to 2 ("relative") or to past the breakdown value ("smooth")."""
    if isinstance(restriction, RelativeMagnitudes):
        return np.linspace(0, 2, 9)
    # The breakdown value falls between two bounds: on one, rounding would decide whether
    # that row includes zero.
    return np.linspace(0, 1.75 * max(breakdown_value(restriction), restriction.bound_scale), 9)


def read_restriction(restriction: object) -> str:
    """Check the name of a restriction."""
    if not isinstance(restriction, str) or restriction not in RESTRICTIONS:
        raise PanelError(f'restriction must be "relative" or "smooth"; got {restriction!r}.')
    return restriction


@dataclass(frozen=True, eq=False)
class RestrictedEventStudy:
    """An event study with the restriction and level at which to compute its robust intervals.

    Attributes
    ----------
    original, restricted : EventStudy
        The study as estimated, and the one whose violation is bounded; most often the same.
    df : (treated periods,)
        The degrees of freedom of each treated period.
    """

    original: EventStudy
    restricted: EventStudy
    df: Floats
    restriction: str
    alpha: float

    def target_df(self, weights: Floats) -> float:
        """Average the periods' degrees of freedom, by their shares of the target's variance."""
        shares = weights**2 * (self.original.root[self.original.post] ** 2).sum(axis=1)
        mean_inverse_root_df = shares @ self.df**-0.5 / shares.sum()
        return float(mean_inverse_root_df**-2) if mean_inverse_root_df else math.inf

    def critical_value(self, weights: Floats) -> float:
        """Return the two-sided critical value of a target."""
        df, tail = self.target_df(weights), self.alpha / 2
        return -float(ndtri(tail) if math.isinf(df) else stdtrit(df, tail))

    def solver(self, weights: Floats) -> Restriction:
        """Return the restriction's intervals for the target with these weights.

        The methods assume a known covariance, so the standard errors are inflated by the ratio of
        the t critical value to the normal one.
        """
        study = self.restricted.inflate_errors(
            self.critical_value(weights) / -float(ndtri(self.alpha / 2))
        )
        return RESTRICTIONS[self.restriction](study, weights, self.alpha)
