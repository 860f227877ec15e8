"""The searches of IFEct. Importing this compiles them, or reads them from the disk."""

from collections.abc import Iterable

import numpy as np

from panelcf._types import Floats, Ints
from panelcf.solvers.estimator import Stopping
from panelcf.solvers.stacked.compiled.beginning import start
from panelcf.solvers.stacked.compiled.jit import MATRIX, REAL, VECTOR, WHOLE, entry, plain, record
from panelcf.solvers.stacked.compiled.path import Task, search
from panelcf.solvers.stacked.compiled.reduction import DRAW, ROWS, Draw, Reducer
from panelcf.solvers.stacked.searches import Ends
from panelcf.solvers.stacked.start import Starts
from panelcf.solvers.stacked.warm import Warm

_start = entry(start, ROWS, MATRIX, REAL, WHOLE)
_search = entry(search, record(Task, DRAW, REAL, REAL, REAL, REAL), VECTOR, MATRIX)


class CompiledSearches:
    """`Searches` in compiled code."""

    def __init__(self, starts: Starts, stopping: Stopping) -> None:
        self._starts, self._stack, self._stopping = starts, starts.stack, stopping
        self._reduce = Reducer(starts.stack.grids)
        self._begun: dict[int, tuple[Draw, Floats]] = {}

    def afresh(self, draws: Ints, penalty: Floats) -> Ends:
        stack, cold = self._stack, np.empty((0, 0))
        for j in set(draws.tolist()) - set(self._begun):
            draw, fect = self._draw(j), plain(self._starts.factors[j].T)
            self._begun[j] = draw, _start(draw.rows, fect, stack.weight_scale[j], stack.r)
        starts = ((*self._begun[j], cold) for j in draws)
        return self._ends(draws, penalty, self._stopping.under(penalty[0]), starts)

    def follow(self, warm: Warm, draws: Ints, penalty: Floats) -> Ends:
        position, inverse = plain(warm.position), plain(warm.inverse)
        starts = ((self._draw(j), position, inverse) for j in draws)
        return self._ends(draws, penalty, float(self._stopping.tol), starts)

    def _draw(self, j: int) -> Draw:
        return self._reduce(self._stack.copies[j])

    def _ends(
        self,
        draws: Ints,
        penalty: Floats,
        tol: float,
        starts: Iterable[tuple[Draw, Floats, Floats]],
    ) -> Ends:
        stack, found = self._stack, []
        for j, own, (draw, *begun) in zip(draws, penalty.tolist(), starts, strict=True):
            limits = tol, float(stack.noise[j]), float(stack.n_fitted[j])
            found.append(_search(Task(draw, own, *limits), *begun))
        return Ends(*map(np.array, zip(*found, strict=True)))
