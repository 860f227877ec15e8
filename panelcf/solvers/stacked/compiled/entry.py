"""The way into the compiled code. Importing this compiles it, or reads it from the disk."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numba import types

from panelcf._types import Floats, Ints
from panelcf.solvers.stacked.compiled import path
from panelcf.solvers.stacked.compiled.beginning import start
from panelcf.solvers.stacked.compiled.kernels import entry
from panelcf.solvers.stacked.compiled.reduction import Draw, Rows, reduced
from panelcf.solvers.stacked.search import Ends
from panelcf.solvers.stacked.start import Starts
from panelcf.solvers.stacked.warm import Warm


def _compile() -> tuple[Callable[..., Any], ...]:
    """Numba watches this file alone, so a digest of all the solvers is made part of its key."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    digest = int(hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:15], 16)

    def reduce(grids: Any, copies: Floats) -> Draw:
        (values, pattern, patterns, imputed, says), _ = grids, digest
        return reduced(values, pattern, patterns, imputed, says, copies)

    def begin(rows: Rows, fect: Floats, weight_scale: float, r: int) -> Floats:
        _ = digest
        return start(rows, fect, weight_scale, r)

    def search(task: path.Task, position: Floats, inverse: Floats) -> path.End:
        _ = digest
        return path.follow(task, position, inverse) if len(inverse) else path.afresh(task, position)

    real, codes = types.float64, types.intp[::1]
    vector, matrix, cube = (types.Array(real, ndim, "C") for ndim in (1, 2, 3))
    rows = types.NamedTuple([cube, vector, matrix, codes, matrix, real], Rows)
    draw = types.NamedTuple([rows, rows, matrix, matrix, vector], Draw)
    return (
        entry((types.Tuple([cube, codes, matrix, matrix, vector]), vector), reduce),
        entry((rows, matrix, real, types.intp), begin),
        entry((types.NamedTuple([draw, *[real] * 4], path.Task), vector, matrix), search),
    )


_reduce, _begin, _search = _compile()


class CompiledSearches:
    """`Searches` in compiled code."""

    def __init__(self, starts: Starts, tol: float) -> None:
        self._starts, self._stack, self._tol = starts, starts.stack, float(tol)
        grids = starts.stack.grids
        self._order = order = np.argsort(grids.pattern, kind="stable")
        values = grids.values[:, order].swapaxes(1, 2)
        shared = values, grids.pattern[order], grids.patterns, grids.imputed, grids.says[order]
        self._grids = tuple(map(_plain, shared))
        self._begun: dict[int, tuple[Draw, Floats]] = {}

    def afresh(self, draws: Ints, penalty: Floats) -> Ends:
        stack, cold = self._stack, np.empty((0, 0))
        for j in set(draws.tolist()) - set(self._begun):
            draw, fect = self._draw(j), _plain(self._starts.factors[j].T)
            self._begun[j] = draw, _begin(draw.rows, fect, stack.weight_scale[j], stack.r)
        return self._ends(draws, penalty, ((*self._begun[j], cold) for j in draws))

    def follow(self, warm: Warm, draws: Ints, penalty: Floats) -> Ends:
        position, inverse = _plain(warm.position), _plain(warm.inverse)
        return self._ends(draws, penalty, ((self._draw(j), position, inverse) for j in draws))

    def _draw(self, j: int) -> Draw:
        draw: Draw = _reduce(self._grids, self._stack.copies[j, self._order])
        return draw

    def _ends(
        self, draws: Ints, penalty: Floats, starts: Iterable[tuple[Draw, Floats, Floats]]
    ) -> Ends:
        stack, found = self._stack, []
        for j, own, (draw, *begun) in zip(draws, penalty.tolist(), starts, strict=True):
            limits = self._tol, float(stack.noise[j]), float(stack.n_fitted[j])
            found.append(_search(path.Task(draw, own, *limits), *begun))
        return Ends(*map(np.array, zip(*found, strict=True)))


def _plain(array: Any) -> Any:
    """Return it contiguous and writable, which it may not be in a worker."""
    return np.require(array, requirements="CWE")
