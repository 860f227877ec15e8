"""FEct's regression on one draw's rows."""

import numpy as np

from panelcf._types import Floats
from panelcf.solvers.stacked.compiled.jit import kernel
from panelcf.solvers.stacked.compiled.kernels import add_product, product, solve
from panelcf.solvers.stacked.compiled.reduction import Rows


@kernel
def row_shares(rows: Rows) -> Floats:
    """Return each cell's (T, n) share of its row's weight."""
    t, n = rows.weight.shape
    total, shares = product(np.ones((1, t)), rows.weight), np.empty((t, n))
    for s in range(t):
        for i in range(n):
            shares[s, i] = rows.weight[s, i] / max(total[0, i], 1e-300)
    return shares


@kernel
def take_fect(rows: Rows, shares: Floats, fect: Floats, z: Floats) -> Floats:
    """Take the fit out of ``z`` in place, and return its period effects and slopes.

    ``fect`` is the draw's entry in `Starts.factors`.
    """
    (q, t, n), weight, size = rows.values.shape, rows.weight, rows.size
    x, level = rows.values[: q - 1].reshape(q - 1, t * n), np.zeros(n)
    for s in range(t):
        for i in range(n):
            level[i] += shares[s, i] * z[s, i]
    moments, cells, weights = np.empty(t + q - 1), z.ravel(), weight.ravel()
    for s in range(t):
        total = 0.0
        for i in range(n):
            total += (z[s, i] - level[i]) * weight[s, i] * size[i]
        moments[s] = total
    for j in range(q - 1):  # in standard form the covariates have no unit means
        total = 0.0
        for i in range(t * n):
            total += cells[i] * weights[i] * x[j, i]
        moments[t + j] = total
    found = solve(fect, moments)
    mean, less = product(found[:t].reshape(1, t), shares), np.empty((1, q - 1))
    for s in range(t):
        for i in range(n):
            z[s, i] -= level[i] + (found[s] - mean[0, i]) * size[i]
    for j in range(q - 1):
        less[0, j] = -found[t + j]
    add_product(z.reshape(1, t * n), less, x)
    return found
