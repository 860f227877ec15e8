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
from panelcf.solvers.stacked.objective import Grids, Stack
from panelcf.solvers.stacked.searches import MOST_STEPS, ArraySearches, Ends, Searches
from panelcf.solvers.stacked.start import Starts
from panelcf.solvers.stacked.steps import CREEP
from panelcf.solvers.stacked.warm import Warm, position_of

#: How many draws are examined for signs that the fit has rivals.
PROBES = 24
_SAME, _MOSTLY = 0.01, 0.75
_POOLED, _AMPLE = 4, 4


@dataclass(frozen=True)
class Draws(Blocks):
    """The draws of a model with ``r`` factors."""

    r: int
    #: In standard form; None is the automatic ridge.
    ridge: float | None
    tol: float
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
        probes = total >= 2 * PROBES
        search = stopping.tol, max(main.rung - 1, 0) * probes, will_compile("factor_draws", total)
        draws = cls(Grids(problem, np.argsort(rank)), block, model.r, ridge, *search)
        if main.rung or not (main.converged and isinstance(main, Shared) and main.factors.any()):
            return draws
        return replace(draws, warm=Warm.at(draws.grids, main) if probes else None)

    def begun(self, copies_of: Callable[[range], Floats]) -> tuple[Blocks, list[Shared | None]]:
        if self.warm is not None:
            return self.probed(copies_of(range(PROBES)))
        if self.first_rung and not self.orderly(copies_of(range(PROBES))):
            return replace(self, first_rung=0), []
        return self, []

    def orderly(self, copies: Floats) -> bool:
        """Whether in these draws a rung fails by its leverage alone, and all lower ones by more.

        Then no rung beneath one that fails need be tried. Rival minima upset that order, and
        with few cells for each parameter they are likely even if these draws show none.
        """
        fitted = self.grids.weight[self.grids.says > 0]
        if np.count_nonzero(fitted) < _AMPLE * (self.r + 1) * sum(fitted.shape):
            return False
        starts = self._starts(copies)
        searches, draws = self._searches(starts), np.flatnonzero(starts.regular)
        least = np.full(len(draws), np.inf)
        for rung in range(min(self.first_rung + 2, len(ife.LADDER)) if len(draws) else 0):
            ends = searches.afresh(draws, self._penalty(starts, rung)[draws])
            if (
                rung
                and not (
                    ends.converged & (ends.leverage <= np.maximum(least, ife.LEVERAGE_LIMIT))
                ).all()
            ):
                return False
            least = np.minimum(least, np.where(ends.converged, ends.leverage, np.inf))
        return bool(len(draws))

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
        starts, fits = self._starts(copies), list[Shared | None]([None] * len(copies))
        stack = starts.stack
        draws = np.flatnonzero(starts.regular & (bool(self.ridge) | ~stack.short))
        if self.warm is not None and len(draws):
            penalty = self._penalty(starts, 0)[draws]
            ends = self._searches(starts).follow(self.warm, draws, penalty)
            found = _fits(stack, draws, penalty, ends, 0)
            for at in np.flatnonzero(ends.converged & (ends.leverage <= ife.LEVERAGE_LIMIT)):
                fits[draws[at]] = found[at]
        return fits

    def _afresh(self, copies: Floats) -> list[Shared | None]:
        """Solve as `InteractiveEffects` does, but leave what least squares may not determine.

        The lowest rung that passes is found by walking up or down from ``first_rung``.
        """
        starts, fits = self._starts(copies), list[Shared | None]([None] * len(copies))
        stack, searches = starts.stack, self._searches(starts)
        rungs, limit = (len(ife.LADDER), ife.LEVERAGE_LIMIT) if self.ridge is None else (1, np.inf)

        def failing(draws: Ints, rung: int) -> Bools:
            """Try this rung, and keep the fits that pass. One that is in doubt becomes None."""
            penalty = self._penalty(starts, rung)[draws]
            failed: Bools = stack.short[draws] & (penalty == 0)
            if len(tried := np.flatnonzero(~failed)):
                draws, penalty = draws[tried], penalty[tried]
                ends = searches.afresh(draws, penalty)
                passed = ends.converged & (ends.leverage <= limit)
                unfinished = _unfinished(ends, penalty, stack.noise[draws])
                failed[tried] = ~(passed | unfinished)
                found = _fits(stack, draws, penalty, ends, rung)
                for at in np.flatnonzero(passed | unfinished):
                    sure = passed[at] and (ends.firm[at] or penalty[at] > 0)
                    fits[draws[at]] = found[at] if sure else None
            return failed

        draws = np.flatnonzero(starts.regular)
        failed = failing(draws, self.first_rung)
        rising, falling = draws[failed], draws[~failed]
        for rung in range(self.first_rung + 1, rungs):
            rising = rising[failing(rising, rung)]
        for rung in reversed(range(self.first_rung)):
            falling = falling[~failing(falling, rung)]
        return fits

    def _penalty(self, starts: Starts, rung: int) -> Floats:
        stack = starts.stack
        noise = starts.sigma * (np.sqrt(stack.counts.sum(axis=1)) + np.sqrt(stack.t))
        penalty: Floats = (ife.LADDER[rung] * noise + (self.ridge or 0)) / stack.weight_scale
        return penalty

    def _searches(self, starts: Starts) -> Searches:
        code = compiled("factor_draws") if self.compiled else None
        found: Searches = (code.CompiledSearches if code else ArraySearches)(starts, self.tol)
        return found

    def _starts(self, copies: Floats) -> Starts:
        return Starts(Stack(self.grids, copies, self.r))


def _unfinished(ends: Ends, penalty: Floats, noise: Floats) -> Bools:
    """Mark the searches that the general solver, with finer values and more steps, may finish."""
    creeping = (penalty == 0) & (ends.steps < MOST_STEPS) & (noise < CREEP * ends.value)
    return np.asarray(~(ends.converged | creeping | (ends.leverage > ife.RUNAWAY)))


def _laid_out(fits: Collection[Shared]) -> tuple[Floats, Floats]:
    """Return the fits' penalties and positions in a `Stack`."""
    penalty = np.array([one.penalty / one.weight_scale for one in fits])
    return penalty, np.array([position_of(one) for one in fits])


def _fits(stack: Stack, draws: Ints, penalty: Floats, ends: Ends, rung: int) -> list[Shared]:
    fits, scales = [], stack.weight_scale[draws].tolist()
    for j, (offset, basis, slopes) in enumerate(zip(*stack.split(ends.position), strict=True)):
        shared = slopes.copy(), offset.copy(), np.empty(0), basis[1:].T.copy(), scales[j]
        own = float(penalty[j]) * scales[j]
        fits.append(Shared(*shared, rung=rung, penalty=own, iterations=int(ends.steps[j])))
    return fits
