"""The starting point of `stacked.start`, for one draw."""

import numpy as np

from panelcf._types import Floats
from panelcf.solvers.ife import EM_STEPS
from panelcf.solvers.stacked.compiled.kernels import (
    add,
    add_product,
    dot,
    inner,
    product,
    times,
    turned,
)
from panelcf.solvers.stacked.compiled.reduction import Rows
from panelcf.solvers.stacked.compiled.surface import less_fit
from panelcf.solvers.stacked.compiled.two_ways import row_shares, take_fect


def start(rows: Rows, fect: Floats, weight_scale: float, r: int) -> Floats:
    """Take a few steps of the paper's algorithm."""
    (q, t, n), y = rows.values.shape, rows.values[-1]
    mean, share = row_shares(rows), np.empty((t, n))
    for s in range(t):
        for i in range(n):
            share[s, i] = min(rows.weight[s, i] * weight_scale, 1)
    filled = y.copy()
    take_fect(rows, mean, fect, filled)
    filled = times(filled, share)
    vectors = np.linalg.eigh(inner(filled, filled))[1]
    factors: Floats = np.empty((r, t))
    for j in range(r):
        for s in range(t):
            factors[j, s] = vectors[s, t - 1 - j]
    for _ in range(EM_STEPS - 1):
        loadings = product(factors, filled)
        filled = less_fit(y.copy(), factors, loadings)
        take_fect(rows, mean, fect, filled)
        filled = add_product(times(filled, share), turned(factors), loadings)
        factors = inner(product(factors, filled), filled)
        for j in range(r):
            for m in range(j):
                add(factors[j], -dot(factors[j], factors[m]), factors[m])
            length = np.sqrt(dot(factors[j], factors[j]))
            for s in range(t):
                factors[j, s] /= length
    found = take_fect(rows, mean, fect, less_fit(y.copy(), factors, product(factors, filled)))
    position, size = np.zeros((r + 1) * t + q - 1), (r + 1) * t
    add(position[:t], 1.0, found)
    add(position[t:size], 1.0, factors.ravel())
    add(position[size:], 1.0, found[t:])
    return position
