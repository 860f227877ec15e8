"""The Hessian of `stacked.curvature`, for one draw."""

from typing import Any

import numpy as np

from panelcf._types import Floats
from panelcf.solvers.rows import FLOOR
from panelcf.solvers.stacked.compiled.jit import inlined, kernel
from panelcf.solvers.stacked.compiled.kernels import (
    add,
    dot,
    gram,
    inner,
    inverse_roots,
    pairs,
    product,
    times,
    turned,
)
from panelcf.solvers.stacked.compiled.reduction import Rows
from panelcf.solvers.stacked.compiled.surface import Spot, whiten


@kernel
def _period_blocks(rows: Rows, penalty: float, at: Spot) -> tuple[Floats, Floats]:
    """Return each period's own Hessian as `pairs` lays it out, and its (k, T) diagonal."""
    blocks, diagonal, place = inner(pairs(at.design), rows.weight), np.empty_like(at.basis), 0
    for j in range(len(diagonal)):
        for s in range(diagonal.shape[1]):
            diagonal[j, s] = blocks[place, s] = blocks[place, s] + penalty * (j > 0)
        place += len(diagonal) - j
    return blocks, diagonal


@inlined
def period_roots(rows: Rows, penalty: float, at: Spot) -> Floats:
    """Return the (k, k, T) inverse Cholesky factors of those blocks, as `Warm` does."""
    blocks, diagonal = _period_blocks(rows, penalty, at)
    floor = np.full(diagonal.shape, FLOOR)
    add(floor.ravel(), 1e-10, diagonal.ravel())
    return inverse_roots(blocks, floor)


@inlined
def system(rows: Rows, penalty: float, at: Spot) -> tuple[Floats, Floats]:
    """Return the upper triangle of the scaled Hessian, and the scale."""
    (k, t), size, n = at.basis.shape, len(at.position), len(rows.size)
    if penalty > 0:
        hessian = _coupled(rows, at, np.empty((size, k, n), np.float32))
    else:
        hessian = _coupled(rows, at, np.empty((size, k, n)))
    (blocks, diagonal), scale, place = _period_blocks(rows, penalty, at), np.zeros(size), 0
    add(scale[: k * t], 1.0, diagonal.ravel())
    for j in range(k):
        for m in range(j, k):
            for s in range(t):
                hessian[j * t + s, m * t + s] -= blocks[place, s]
            place += 1
    for j in range(k * t, size):
        weighted = times(rows.values[j - k * t], rows.weight)
        on_periods = inner(at.design, weighted).ravel()
        for i in range(k * t):
            hessian[i, j] -= on_periods[i]
        for i in range(k * t, j + 1):
            scale[j] = dot(weighted.ravel(), rows.values[i - k * t].ravel())
            hessian[i, j] -= scale[j]

    largest = 0.0
    for i in range(size):
        largest = max(largest, scale[i])
    for i in range(size):
        scale[i] = 1 / np.sqrt(scale[i] + 1e-12 * largest)
    for i in range(size):
        line, right, own = hessian[i, i:], scale[i:], -scale[i]
        for j in range(len(line)):
            line[j] *= own * right[j]
    _pin(hessian, scale, at.basis, penalty > 0)
    return hessian, scale


@kernel
def _coupled(rows: Rows, at: Spot, coupling: Any) -> Floats:
    """Return what profiling the rows out takes from the Hessian, in the precision of the array."""
    (size, k, n), t, basis = coupling.shape, len(at.pull), turned(at.basis)
    for a in range(k):
        reach = times(product(basis, at.roots[a]), rows.weight)
        for j in range(k):
            for s in range(t):
                own = 1.0 if j else 0.0
                for i in range(n):
                    turn = own * at.pull[s, i] * at.roots[a, j, i]
                    coupling[j * t + s, a, i] = reach[s, i] * at.design[j, i] - turn
    for j in range(k * t, size):
        half = whiten(at.roots, product(at.basis, times(rows.values[j - k * t], rows.weight)))
        for a in range(k):
            for i in range(n):
                coupling[j, a, i] = half[a, i]
    return gram(coupling.reshape(size, k * n))


@inlined
def _pin(hessian: Floats, scale: Floats, basis: Floats, penalised: bool) -> None:
    """Give a curvature of one to the steps that change neither the fit nor the penalty."""
    k, t = basis.shape
    for j in range(k):
        for m in range(k):
            step, first, last = np.zeros((k, t)), j * t, (j + 1) * t
            if not penalised or j == m == 0:
                add(step[j], 1.0, basis[m])
            elif 0 < j < m:
                add(step[j], 1.0, basis[m])
                add(step[m], -1.0, basis[j])
                last = (m + 1) * t
            else:
                continue
            free = step.ravel()[first:last]
            for i in range(len(free)):
                free[i] /= scale[first + i]
            length = dot(free, free) + 1e-300
            for i in range(len(free)):
                add(hessian[first + i, first + i : last], free[i] / length, free[i:])
