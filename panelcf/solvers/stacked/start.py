"""Each draw's own FEct fit, and the starting point that `ife` takes from it."""

import numpy as np
from scipy.linalg import lapack

from panelcf._types import Floats, Ints
from panelcf.solvers.ife import EM_STEPS
from panelcf.solvers.stacked.objective import Stack

# With a pivot this small, a draw may have lost a period, a slope or a link between its units.
_WEAK = 1e-7
_CELLS = 2**16


class Starts:
    """FEct's normal equations for the period effects and slopes of each draw of a stack.

    Attributes
    ----------
    regular : (B,) bool
        Whether they determine everything.
    sigma : (B,)
        As in `Resample`.
    factors : (B, T + p, T + p)
        Their Cholesky factors, in the lower triangles.
    """

    def __init__(self, stack: Stack) -> None:
        self.stack, grids, t = stack, stack.grids, stack.t
        (b, p), totals = (len(stack.counts), len(grids.values) - 1), stack.margins[:, -1]
        usual, sizes = grids.says @ grids.weight, grids.patterns.sum(axis=1)
        counts = grids.by_pattern(stack.counts)
        system = np.zeros((b, t + p, t + p))
        # In standard form ``x`` and ``y`` have no unit means. The outer product pins the constant.
        links = (grids.patterns.T * (counts / sizes)[:, None]) @ grids.patterns
        system[:, :t, :t] = np.outer(usual, usual) / usual.sum() - links
        system[:, range(t), range(t)] += totals
        system[:, t:, :t], system[:, t:, t:] = stack.margins[:, :p], stack.products[:, :p, :p]
        least = _WEAK * np.append(usual, np.full(p, usual.sum()))
        moments = np.hstack([stack.margins[:, p], stack.products[:, p, :p]])
        found = [lapack.dposv(*one, lower=True) for one in zip(system, moments, strict=True)]
        self.factors, solved, failed = map(np.array, zip(*found, strict=True))
        self.regular = (failed == 0) & (self.factors.diagonal(0, 1, 2) ** 2 > least).all(axis=1)
        squares = (stack.products[:, p, p] - (moments * solved).sum(axis=1)) * self.regular
        freedom = np.maximum(stack.n_fitted - stack.counts.sum(axis=1) - (t - 1) - p, 1)
        self.sigma: Floats = np.sqrt(np.maximum(squares, 0) * stack.weight_scale / freedom)
        self.regular &= (self.sigma > 1e-5) & (np.count_nonzero(stack.counts, axis=1) > stack.r + 1)

    def positions(self, draws: Ints) -> Floats:
        """Take a few steps of the paper's algorithm."""
        size = max(_CELLS // self.stack.grids.weight.size, 1)
        return np.vstack([self._block(draws[at : at + size]) for at in range(0, len(draws), size)])

    def _block(self, draws: Ints) -> Floats:
        stack, grids, b = self.stack, self.stack.grids, len(draws)
        n, t = grids.weight.shape
        # Periods come first, so that each operation runs along the longer axis.
        weight, values = grids.weight.T.copy(), grids.values.swapaxes(1, 2).copy()
        x, y, mean = (
            values[:-1].reshape(len(values) - 1, n * t),
            values[-1],
            weight / weight.sum(axis=0),
        )
        counts = stack.counts[draws, None]
        share = np.minimum(weight * stack.weight_scale[draws, None, None], 1)
        counted, ones = weight * counts, np.ones(n)
        inverse = np.array([lapack.dpotri(self.factors[j], lower=True)[0] for j in draws])
        inverse = np.tril(inverse) + np.tril(inverse, -1).swapaxes(1, 2)

        def residual(z: Floats) -> Floats:
            """Take FEct's fit out of ``z`` in place, and return its coefficients."""
            z -= np.einsum("btn,tn->bn", z, mean)[:, None]
            pull = z * counted
            moments = np.hstack([pull @ ones, pull.reshape(b, -1) @ x.T])
            found: Floats = (inverse @ moments[:, :, None])[:, :, 0]
            z -= found[:, :t, None]
            z += (found[:, :t] @ mean)[:, None]
            if len(x):
                z -= (found[:, t:] @ x).reshape(z.shape)
            return found

        filled = np.repeat(y[None], b, axis=0)
        residual(filled)
        filled *= share
        factors = np.linalg.eigh((filled * counts) @ filled.swapaxes(1, 2))[1][
            :, :, : -stack.r - 1 : -1
        ].copy()
        for _ in range(EM_STEPS - 1):
            low_rank = factors @ (factors.swapaxes(1, 2) @ filled)
            np.subtract(y, low_rank, out=filled)
            residual(filled)
            filled *= share
            filled += low_rank
            turned = filled @ (factors.swapaxes(1, 2) @ filled * counts).swapaxes(1, 2)
            factors = np.linalg.qr(turned)[0]
        found = residual(y - factors @ (factors.swapaxes(1, 2) @ filled))
        parts = found[:, :t], factors.swapaxes(1, 2).reshape(b, -1), found[:, t:]
        return np.hstack(parts)
