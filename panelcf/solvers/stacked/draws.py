"""IFEct on blocks of resamples: from the main fit where that is safe, and otherwise afresh."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelcf._types import Bools, Floats, Ints
from panelcf.solvers import ife
from panelcf.solvers.estimator import Estimator, Solution, Stopping
from panelcf.solvers.problem import Problem
from panelcf.solvers.shared import Shared
from panelcf.solvers.stacked.blocks import ROOM, Blocks, block_size
from panelcf.solvers.stacked.engines import compiled, will_compile
from panelcf.solvers.stacked.ladder import Ladder
from panelcf.solvers.stacked.objective import Grids, Stack
from panelcf.solvers.stacked.searches import ArraySearches
from panelcf.solvers.stacked.start import Starts
from panelcf.solvers.stacked.warm import Warm, position_of

#: How many draws are examined for signs that the fit has rivals.
PROBES = 24
_SAME, _MOSTLY = 0.01, 0.75
_POOLED = 4


@dataclass(frozen=True)
class Draws(Blocks):
    """The draws of a model with ``r`` factors."""

    r: int
    #: In standard form; None is the automatic ridge.
    ridge: float | None
    stopping: Stopping
    #: Where the search for the automatic ridge begins.
    first_rung: int
    compiled: bool
    warm: Warm | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        model: Estimator,
        main: Solution,
        rank: Ints,
        stopping: Stopping,
        total: int,
    ) -> "Draws | None":
        """Prepare a ``total`` of draws of ``main``, unless they must be solved one by one.

        The units are sorted by ``rank``, so that their names cannot reach the rounding errors.
        """
        if not isinstance(model, ife.InteractiveEffects) or stopping.max_iter < ife.NEWTON_STEPS:
            return None
        block = block_size(problem, model.r + 1)
        if not (block and 0 < model.r < problem.y.shape[1] - 1):
            return None
        ridge = None if model.ridge is None else model.ridge / problem.scale
        # Among few draws, the probes would cost more than a shorter way saves.
        first_rung = max(main.rung - 1, 0) * (total >= 6 * PROBES)
        search = stopping, first_rung, will_compile("factor_draws", total)
        draws = cls(Grids(problem, np.argsort(rank)), block, model.r, ridge, *search)
        if main.rung or not (main.converged and isinstance(main, Shared) and main.factors.any()):
            return draws
        return replace(draws, warm=Warm.at(draws.grids, main) if total >= 2 * PROBES else None)

    def begun(self, copies_of: Callable[[range], Floats]) -> tuple[Blocks, list[Shared | None]]:
        if self.warm is not None:
            return self.probed(copies_of(range(PROBES)))
        if self.first_rung and not self._ladder(copies_of(range(PROBES))).orderly(self.first_rung):
            return replace(self, first_rung=0), []
        return self, []

    def probed(self, copies: Floats) -> tuple["Draws", list[Shared | None]]:
        """Solve these draws afresh. The warm start stays if it finds their minima."""
        fresh = self._afresh(copies)
        both = {at: one for at, one in enumerate(self._warmly(copies)) if one is not None}
        theirs = [one for at in both if (one := fresh[at]) is not None and not one.rung]
        # Many draws that stray from the main fit's curvature are a sign of unseen rivals.
        if len(theirs) == len(both) >= _MOSTLY * len(copies):
            stack = Stack(self.grids, copies[list(both)], self.r)
            ends = (
                stack.at(np.arange(len(both)), *_laid_out(one)) for one in (both.values(), theirs)
            )
            if (stack.distance(next(ends), next(ends), _SAME) <= _SAME).all():
                return self, fresh
        return replace(self, warm=None), fresh

    @property
    def task_size(self) -> int:
        """How many draws to pass at once. The few that a warm start misses are solved together."""
        return self.block * (1 if self.warm is None else _POOLED)

    def __call__(self, copies: Floats) -> list[Shared | None]:
        fits: list[Shared | None] = [None] * len(copies)
        # The compiled search keeps each draw's rows from rung to rung.
        few = max(ROOM // 2 // self.grids.weight.size, 1) if self.compiled else self.block
        ways = (self._warmly, self.block), (self._afresh, min(few, self.block))
        for solve, size in ways[self.warm is None :]:
            left = [at for at, fit in enumerate(fits) if fit is None]
            for part in (left[at : at + size] for at in range(0, len(left), size)):
                for at, fit in zip(part, solve(copies[part]), strict=True):
                    fits[at] = fit
        return fits

    def residuals(self, copies: Floats, fits: Sequence[Shared], needed: Bools) -> Iterator[Floats]:
        yield from Stack(self.grids, copies, self.r).residuals(*_laid_out(fits))

    def _warmly(self, copies: Floats) -> list[Shared | None]:
        """Solve those draws that the main fit leads straight to a sound minimum."""
        ladder, fits = self._ladder(copies), list[Shared | None]([None] * len(copies))
        starts = ladder.starts
        draws = np.flatnonzero(starts.regular & (bool(self.ridge) | ~starts.stack.short))
        if self.warm is not None and len(draws):
            ends = ladder.searches.follow(self.warm, draws, ladder.penalty(0)[draws])
            sound = ends.converged & (ends.leverage <= ife.LEVERAGE_LIMIT)
            ladder.record(draws, ends, 0, sound, fits)
        return fits

    def _afresh(self, copies: Floats) -> list[Shared | None]:
        """Solve as `InteractiveEffects` does, but leave what least squares may not determine."""
        return self._ladder(copies).walk(self.first_rung)

    def _ladder(self, copies: Floats) -> Ladder:
        starts = Starts(Stack(self.grids, copies, self.r))
        code = compiled("factor_draws") if self.compiled else None
        searches = (code.CompiledSearches if code else ArraySearches)(starts, self.stopping)
        return Ladder(starts, searches, self.ridge)


def _laid_out(fits: Collection[Shared]) -> tuple[Floats, Floats]:
    """Return the fits' penalties and positions in a `Stack`."""
    penalty = np.array([one.penalty / one.weight_scale for one in fits])
    return penalty, np.array([position_of(one) for one in fits])
