"""The objective of `stacked.objective` for one draw, in the same layout."""

from typing import NamedTuple

import numpy as np

from panelcf._types import Floats
from panelcf.solvers.ife import RUNAWAY, SINGULAR
from panelcf.solvers.rows import FLOOR, JITTER
from panelcf.solvers.stacked.compiled.jit import kernel
from panelcf.solvers.stacked.compiled.kernels import (
    add,
    add_product,
    dot,
    eigen,
    inner,
    inverse_roots,
    pairs,
    product,
    root,
    times,
    turned,
)
from panelcf.solvers.stacked.compiled.reduction import Draw, Rows


class Spot(NamedTuple):
    """Parameters, with the objective and its negative half gradient.

    Attributes
    ----------
    basis : (k, T)
    shared, roots : (k, k, P), (k, k, n)
        The inverse Cholesky factors of the normal equations, by pattern and by row.
    design : (k, n)
        The rows' sizes, and then their loadings.
    residual, pull : (T, n)
        The second is weighted.
    """

    position: Floats
    value: float
    descent: Floats
    basis: Floats
    shared: Floats
    roots: Floats
    design: Floats
    residual: Floats
    pull: Floats


@kernel
def whiten(roots: Floats, moments: Floats) -> Floats:
    """Multiply each row's (k, n) moments by its root."""
    out = np.zeros_like(moments)
    for a in range(len(out)):
        for b in range(a + 1):
            for i in range(out.shape[1]):
                out[a, i] += roots[a, b, i] * moments[b, i]
    return out


@kernel
def less_fit(z: Floats, basis: Floats, own: Floats) -> Floats:
    """Take ``basis.T @ own`` from ``z``, in place."""
    negative = np.empty((basis.shape[1], len(basis)))
    for s in range(len(negative)):
        for j in range(len(basis)):
            negative[s, j] = -basis[j, s]
    return add_product(z, negative, own)


@kernel
def _remainder(rows: Rows, position: Floats) -> tuple[Floats, Floats]:
    """Return the basis, and the outcome less the period effects and covariates."""
    q, t, n = rows.values.shape
    size = len(position) - (q - 1)
    basis = position[:size].copy().reshape(size // t, t)
    theta, z = np.empty((1, q - 1)), np.empty((t, n))
    basis[0] = 1
    for j in range(q - 1):
        theta[0, j] = -position[size + j]
    for s in range(t):
        for i in range(n):
            z[s, i] = rows.values[q - 1, s, i] - position[s] * rows.size[i]
    add_product(z.reshape(1, t * n), theta, rows.values[: q - 1].reshape(q - 1, t * n))
    return basis, z


@kernel
def _own(rows: Rows, penalty: float, basis: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
    """Return `Stack.roots` by pattern and by row, and the rows' (k, n) coefficients."""
    k, n = len(basis), len(rows.size)
    floor = np.empty((k, rows.patterns.shape[1]))
    for j in range(k):
        floor[j] = FLOOR + (penalty if j else 0)
        add(floor[j], JITTER * dot(basis[j], basis[j]), rows.levels)
    shared = inverse_roots(product(pairs(basis), rows.patterns), floor)
    roots, own = np.zeros((k, k, n)), np.zeros((k, n))
    for a in range(k):
        for b in range(a + 1):
            for i in range(n):
                roots[a, b, i] = shared[a, b, np.uintp(rows.pattern[i])]
    half = whiten(roots, product(basis, times(z, rows.weight)))
    for a in range(k):
        for b in range(a + 1):
            for i in range(n):
                own[b, i] += roots[a, b, i] * half[a, i]
    return shared, roots, own


@kernel
def _balance(rows: Rows, penalty: float, basis: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Return a change of the period effects, and a basis, that split the same fit evenly."""
    (k, t), loadings = basis.shape, _own(rows, penalty, basis, z)[2][1:]
    basis, shift = basis.copy(), np.zeros(t)
    factors = basis[1:].copy()
    for j in range(k - 1):
        add(factors[j], -dot(factors[j], basis[0]) / t, basis[0])
        mean = dot(loadings[j], rows.size) / dot(rows.size, rows.size)
        add(loadings[j], -mean, rows.size)
        add(shift, mean, factors[j])
    half, turn = root(inner(factors, factors))
    spread = product(product(half, inner(loadings, loadings)), half)
    if penalty > 0:
        turn = root(product(product(turn, root(spread)[0]), turn))[0]
    else:
        turn = product(eigen(spread)[1], turn)
    basis[1:] = 0
    add_product(basis[1:], turn, factors)
    return shift, basis


@kernel
def evaluate(draw: Draw, penalty: float, position: Floats, balanced: bool | np.bool_) -> Spot:
    """Evaluate as `Stack.at` or `Stack.balanced` does."""
    rows = draw.rows
    (basis, z), (q, t, n) = _remainder(rows, position), rows.values.shape
    size = basis.size
    if balanced:
        among = rows if penalty > 0 else draw.units
        left = z if penalty > 0 else _remainder(among, position)[1]
        (shift, basis), position = _balance(among, penalty, basis, left), position.copy()
        position[t:size] = 0
        add(position[t:size], 1.0, basis[1:].ravel())
        add(position[:t], 1.0, shift)
        for s in range(t):
            for i in range(n):
                z[s, i] -= shift[s] * rows.size[i]
    shared, roots, design = _own(rows, penalty, basis, z)
    residual, pull, value = less_fit(z, basis, design).ravel(), np.empty((t, n)), 0.0
    flat, weight = pull.ravel(), rows.weight.ravel()
    for i in range(t * n):
        flat[i] = residual[i] * weight[i]
        value += flat[i] * residual[i]
    design[0] = 0
    add(design[0], 1.0, rows.size)
    factors, loadings = position[t:size], design[1:].ravel()
    value += penalty * (dot(factors, factors) + dot(loadings, loadings))
    descent = np.zeros(len(position))
    add(descent[:size], 1.0, inner(design, pull).ravel())
    add(descent[t:size], -penalty, factors)
    for j in range(q - 1):
        descent[size + j] = dot(flat, rows.values[j].ravel())
    return Spot(position, value, descent, basis, shared, roots, design, z, pull)


@kernel
def residuals(rows: Rows, penalty: float, position: Floats) -> Floats:
    """Return the (T, n) residuals on every cell."""
    basis, z = _remainder(rows, position)
    return less_fit(z, basis, _own(rows, penalty, basis, z)[2])


@kernel
def gap(draw: Draw, penalty: float, one: Spot, other: Spot) -> float:
    """Return the largest difference between two predictions."""
    rows, first, second = draw.rows, one.residual, other.residual
    if draw.merged:
        rows = draw.units
        first, second = (
            residuals(rows, penalty, one.position),
            residuals(rows, penalty, other.position),
        )
    largest = 0.0
    for s in range(len(first)):
        for i in range(len(rows.size)):
            change = abs(first[s, i] - second[s, i])
            if change > largest * rows.size[i] and draw.observed[s, rows.pattern[i]]:
                largest = change / rows.size[i]
    return largest


@kernel
def leverage(draw: Draw, at: Spot) -> float:
    """Return the mean leverage of the imputed cells, or a runaway's if one of them is singular."""
    basis, each, largest = turned(at.basis), np.zeros_like(draw.shares), 0.0
    for shared in at.shared:
        part = product(basis, shared)
        add(each.ravel(), 1.0, times(part, part).ravel())
    for s in range(len(each)):
        for i in range(each.shape[1]):
            largest = max(largest, each[s, i] * draw.wanted[i])
    mean = dot(each.ravel(), draw.shares.ravel())
    return max(mean, 2 * RUNAWAY) if largest > SINGULAR else mean
