"""The starting point of `stacked.start`, for one draw."""

import numpy as np

from panelcf._types import Floats
from panelcf.solvers.ife import EM_STEPS
from panelcf.solvers.stacked.compiled.kernels import (
    add,
    add_product,
    dot,
    inlined,
    inner,
    kernel,
    product,
    solve,
    times,
    turned,
)
from panelcf.solvers.stacked.compiled.reduction import Rows
from panelcf.solvers.stacked.compiled.surface import less_fit


@kernel
def _residual(rows: Rows, mean: Floats, fect: Floats, z: Floats) -> Floats:
    """Take FEct's fit out of ``z`` in place, and return its coefficients."""
    q, t, n = rows.values.shape
    ones, x = np.ones((1, t)), rows.values[: q - 1].reshape(q - 1, t * n)
    pull = times(less_fit(z, ones, product(ones, times(z, mean))), rows.weight)
    moments = np.empty(t + q - 1)
    for s in range(t):
        moments[s] = dot(pull[s], rows.size)
    for j in range(q - 1):
        moments[t + j] = dot(pull.ravel(), x[j])
    found = solve(fect, moments)
    offset = found[:t].reshape(1, t)
    level = product(offset, mean)
    for s in range(t):
        for i in range(n):
            z[s, i] -= (found[s] - level[0, i]) * rows.size[i]
    for j in range(q - 1):
        add(z.ravel(), -found[t + j], x[j])
    return found


@inlined
def start(rows: Rows, fect: Floats, weight_scale: float, r: int) -> Floats:
    """Take a few steps of the paper's algorithm; ``fect`` is the factor of its normal equations."""
    (q, t, n), y = rows.values.shape, rows.values[-1]
    total = product(np.ones((1, t)), rows.weight)
    mean, share = np.empty((t, n)), np.empty((t, n))
    for s in range(t):
        for i in range(n):
            mean[s, i] = rows.weight[s, i] / max(total[0, i], 1e-300)
            share[s, i] = min(rows.weight[s, i] * weight_scale, 1)
    filled = y.copy()
    _residual(rows, mean, fect, filled)
    filled = times(filled, share)
    vectors, factors = np.linalg.eigh(inner(filled, filled))[1], np.empty((r, t))
    for j in range(r):
        for s in range(t):
            factors[j, s] = vectors[s, t - 1 - j]
    for _ in range(EM_STEPS - 1):
        loadings = product(factors, filled)
        filled = less_fit(y.copy(), factors, loadings)
        _residual(rows, mean, fect, filled)
        filled = add_product(times(filled, share), turned(factors), loadings)
        factors = inner(product(factors, filled), filled)
        for j in range(r):
            for m in range(j):
                add(factors[j], -dot(factors[j], factors[m]), factors[m])
            length = np.sqrt(dot(factors[j], factors[j]))
            for s in range(t):
                factors[j, s] /= length
    found = _residual(rows, mean, fect, less_fit(y.copy(), factors, product(factors, filled)))
    position, size = np.zeros((r + 1) * t + q - 1), (r + 1) * t
    add(position[:t], 1.0, found)
    add(position[t:size], 1.0, factors.ravel())
    add(position[size:], 1.0, found[t:])
    return position
