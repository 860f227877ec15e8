"""The ladder of the automatic ridge, for a block of draws."""

from dataclasses import dataclass

import numpy as np

from panelcf._types import Bools, Floats, Ints
from panelcf.solvers import ife
from panelcf.solvers.shared import Shared
from panelcf.solvers.stacked.searches import MOST_STEPS, Ends, Searches
from panelcf.solvers.stacked.start import Starts
from panelcf.solvers.stacked.steps import CREEP

# With fewer cells than this for each parameter, rival minima are likely even where none is seen.
_AMPLE = 4


@dataclass(frozen=True)
class Ladder:
    """A block's searches under each penalty. A given ``ridge`` makes a ladder of one rung."""

    starts: Starts
    searches: Searches
    ridge: float | None

    def penalty(self, rung: int) -> Floats:
        """Return each draw's penalty on this rung, as a `Stack` takes it."""
        stack = self.starts.stack
        noise = self.starts.sigma * (np.sqrt(stack.counts.sum(axis=1)) + np.sqrt(stack.t))
        penalty: Floats = (ife.LADDER[rung] * noise + (self.ridge or 0)) / stack.weight_scale
        return penalty

    def walk(self, first: int) -> list[Shared | None]:
        """Walk up or down to each draw's lowest passing rung; None where that is in doubt."""
        fits: list[Shared | None] = [None] * len(self.starts.regular)
        draws = np.flatnonzero(self.starts.regular)
        failed = self._try(draws, first, fits)
        rising, falling = draws[failed], draws[~failed]
        for rung in range(first + 1, len(ife.LADDER) if self.ridge is None else 1):
            rising = rising[self._try(rising, rung, fits)]
        for rung in reversed(range(first)):
            falling = falling[~self._try(falling, rung, fits)]
        return fits

    def orderly(self, first: int) -> bool:
        """Whether, up to this rung, one fails by its leverage alone, and all lower ones by more.

        Then no rung beneath one that fails need be tried. Rival minima upset that order.
        """
        stack, draws = self.starts.stack, np.flatnonzero(self.starts.regular)
        fitted = stack.grids.weight[stack.grids.says > 0]
        if not len(draws) or np.count_nonzero(fitted) < _AMPLE * (stack.r + 1) * sum(fitted.shape):
            return False
        least = np.full(len(draws), np.inf)
        for rung in range(min(first + 2, len(ife.LADDER))):
            ends = self.searches.afresh(draws, self.penalty(rung)[draws])
            fallen = ends.leverage <= np.maximum(least, ife.LEVERAGE_LIMIT)
            if rung and not (ends.converged & fallen).all():
                return False
            least = np.minimum(least, np.where(ends.converged, ends.leverage, np.inf))
        return True

    def record(
        self, draws: Ints, ends: Ends, rung: int, keep: Bools, fits: list[Shared | None]
    ) -> None:
        """Put in ``fits`` the ends of the searches to ``keep``, each in its draw's place."""
        stack, draws = self.starts.stack, draws[keep]
        scales = stack.weight_scale[draws]
        own = draws, scales, self.penalty(rung)[draws] * scales, ends.steps[keep]
        for offset, basis, slopes, draw, scale, penalty, steps in zip(
            *stack.split(ends.position[keep]), *(one.tolist() for one in own), strict=True
        ):
            shared = slopes.copy(), offset.copy(), np.empty(0), basis[1:].T.copy(), scale
            fits[draw] = Shared(*shared, rung=rung, penalty=penalty, iterations=steps)

    def _try(self, draws: Ints, rung: int, fits: list[Shared | None]) -> Bools:
        """Mark the draws that fail this rung, and overwrite the fits of the rest."""
        stack, penalty = self.starts.stack, self.penalty(rung)[draws]
        failed: Bools = stack.short[draws] & (penalty == 0)
        if not len(tried := np.flatnonzero(~failed)):
            return failed
        draws, penalised = draws[tried], penalty[tried] > 0
        ends = self.searches.afresh(draws, penalty[tried])
        passed = ends.converged & ((self.ridge is not None) | (ends.leverage <= ife.LEVERAGE_LIMIT))
        # The general solver has finer values and more steps, so it may finish what these do not.
        creeping = (
            ~penalised & (ends.steps < MOST_STEPS) & (stack.noise[draws] < CREEP * ends.value)
        )
        failed[tried] = ~passed & (ends.converged | creeping | (ends.leverage > ife.RUNAWAY))
        for draw in draws[~failed[tried]]:
            fits[draw] = None
        self.record(draws, ends, rung, passed & (ends.firm | penalised), fits)
        return failed
