"""The steps of `completion.complete`, for one draw's rows."""

import numpy as np

from panelcf._types import Floats
from panelcf.solvers import acceleration as rules
from panelcf.solvers.completion import SHORTCUTS
from panelcf.solvers.spectrum import MARGIN
from panelcf.solvers.stacked.compiled.jit import inlined, kernel
from panelcf.solvers.stacked.compiled.kernels import (
    add,
    cholesky,
    dot,
    gram,
    inner,
    product,
    solve,
    times,
)
from panelcf.solvers.stacked.compiled.reduction import Rows
from panelcf.solvers.stacked.compiled.two_ways import row_shares, take_fect


@kernel
def _square(z: Floats) -> Floats:
    out = gram(z)
    for s in range(len(out)):
        for u in range(s):
            out[s, u] = out[u, s]
    return out


@inlined
def _expansion(squares: Floats, cut: float) -> tuple[Floats, Floats]:
    """Return the share that `Shrunk` leaves of each direction, and its divided differences."""
    t = len(squares)
    old, share, slopes = np.empty(t), np.zeros(t), np.zeros((t, t))
    for s in range(t):  # from the smallest up
        old[s] = np.sqrt(max(squares[s], 0))
        if old[s] > cut * MARGIN:
            share[s] = 1 - cut / old[s]
            for u in range(s + 1):
                if share[u]:
                    slopes[s, u] = cut / (old[s] * old[u] * (old[s] + old[u]))
                else:
                    slopes[s, u] = share[s] / (squares[s] - squares[u])
                slopes[u, s] = slopes[s, u]
    return share, slopes


def complete(
    layers: Rows, fect: Floats, cut: float, tol: float, most: int
) -> tuple[Floats, Floats, bool, int]:
    """Return the period effects and slopes, the (r, T) factors, whether it converged, and when.

    The first of the ``layers`` is the start. ``cut`` and ``tol`` are for a largest weight of one.
    """
    rows = Rows(layers.values[1:], *layers[1:])
    (_, t, n), y, shares = rows.values.shape, rows.values[-1].ravel(), row_shares(rows)
    pull = add(np.zeros(t * n), 1 / rows.patterns.max(), rows.weight.ravel())
    point = current = last = layers.values[0].ravel()
    results, moves = np.empty((rules.MEMORY, t * n)), np.empty((rules.MEMORY, t * n))
    products, squares = np.zeros((rules.MEMORY, rules.MEMORY)), np.zeros(t)
    share: Floats = np.zeros(t)
    slopes: Floats = np.zeros((t, t))
    vectors = slopes
    size = before = least = np.inf
    shortcuts, setbacks, momentum, converged, step = 0, 0, 0.0, False, 0
    for step in range(1, most + 1):
        z = add(y.copy(), -1.0, point)
        take_fect(rows, shares, fect, z.reshape(t, n))
        for i in range(t * n):
            z[i] = point[i] + pull[i] * z[i]
        square = _square(z.reshape(t, n))
        exact = size * size <= tol * before or step == most or not shortcuts or setbacks > 0
        if exact:
            squares, columns = np.linalg.eigh(square)
            (share, slopes), vectors = _expansion(squares, cut), np.ascontiguousarray(columns)
            scaled, shortcuts = times(vectors, share.reshape(1, t)), min(step - 1, SHORTCUTS)
        else:
            middle = times(np.dot(vectors.T, np.dot(square, vectors)), slopes)
            for s in range(t):
                middle[s, s] += share[s] - slopes[s, s] * squares[s]
            scaled, shortcuts = np.dot(vectors, middle), shortcuts - 1
        slot, used = (step - 1) % rules.MEMORY, min(step, rules.MEMORY)
        current, move, before, size = results[slot], moves[slot], size, 0.0
        np.dot(np.dot(scaled, vectors.T), z.reshape(t, n), current.reshape(t, n))
        for i in range(t * n):
            move[i] = current[i] - point[i]
            size = max(size, abs(move[i]))
        if converged := exact and size <= tol:
            break

        if not momentum:  # Anderson's method, as in `Acceleration`
            found = inner(move.reshape(1, t * n), moves[:used])
            for j in range(used):
                products[slot, j] = products[j, slot] = found[0, j]
            products[slot, slot] *= 1 + rules.RIDGE
            setbacks += found[0, slot] > rules.PROGRESS * least
            least = min(least, found[0, slot])
            factor, definite = cholesky(products[:used, :used].copy(), 0.0)
            if definite and setbacks < rules.SETBACKS:
                weights = solve(factor, np.ones(used))
                weights = add(np.zeros(used), 1 / weights.sum(), weights)
                point = product(weights.reshape(1, used), results[:used]).ravel()
                continue
            momentum, setbacks, last = 1.0, rules.SETBACKS, current
        advance = add(current.copy(), -1.0, last)
        kept = 1.0 if dot(move, advance) < 0 else momentum
        momentum, last = (1 + np.sqrt(1 + 4 * kept**2)) / 2, current
        point = add(current.copy(), (kept - 1) / momentum, advance)

    factors = np.empty((np.count_nonzero(share), t))
    for j in range(len(factors)):
        length = np.sqrt(share[t - 1 - j] * np.sqrt(squares[t - 1 - j]))
        for s in range(t):
            factors[j, s] = vectors[s, t - 1 - j] * length
    rest = add(y.copy(), -1.0, current).reshape(t, n)
    return take_fect(rows, shares, fect, rest), factors, converged, step
