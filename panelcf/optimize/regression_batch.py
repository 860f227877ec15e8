"""Apply several factored regressions at once, each to a grid of its own."""

from collections.abc import Sequence

import numpy as np

from panelcf._utils.arrays import Floats, Ints, keep_rows, stack_padded
from panelcf.optimize.least_squares import AdditiveRegression, TwoWayEffects


class RegressionBatch:
    """The regressions of b grids, which are padded with zeros to one shape.

    On small grids the calls cost more than the arithmetic, so the inverses of two-way effects are
    stacked. A single regression, and those with absorbed effects, are called in turn.
    """

    def __init__(self, regressions: Sequence[AdditiveRegression]) -> None:
        self._regressions = regressions
        self._stacked: list[Floats] = []
        effects = [one.effects for one in regressions if isinstance(one.effects, TwoWayEffects)]
        if not 1 < len(effects) == len(regressions):
            return
        weight = stack_padded([one.weight for one in regressions])
        sides = zip(*(one.inverse() for one in effects), strict=True)
        inverse = np.concatenate([stack_padded(side) for side in sides], axis=1)
        # The covariates are made orthonormal, and are orthogonal to the effects already.
        (b, n, t), k = weight.shape, max(len(one.kept) for one in regressions)
        within, moments = np.zeros((b, k, n, t)), np.zeros((b, 1, k))
        for i, one in enumerate(regressions):
            if size := len(one.kept):
                whitening, (rows, columns) = one.whitening(), one.weight.shape
                within[i, :size, :rows, :columns] = np.tensordot(whitening.T, one.within, 1)
                moments[i, 0, :size] = one.moments @ whitening
        diagonal, root = inverse[:, :, :1].copy(), inverse[:, :, 1:].copy()
        self._stacked = [weight, diagonal, root, within.reshape(b, k, n * t), moments]

    def partial_out(self, grids: Floats) -> None:
        """Subtract from each of the (b, N, T) grids its `AdditiveRegression.fit_outcome`."""
        if not self._stacked:
            for regression, grid in zip(self._regressions, grids, strict=True):
                unpadded = grid[: regression.weight.shape[0], : regression.weight.shape[1]]
                unpadded -= regression.fit_outcome(unpadded)
            return
        (weight, diagonal, root, within, moments), (b, n, t) = self._stacked, grids.shape
        rhs = weight * grids
        totals = np.hstack([rhs @ np.ones(t), np.ones(n) @ rhs])[:, :, None]
        effects = diagonal * totals + root @ (root.swapaxes(1, 2) @ totals)
        grids -= effects[:, :n]
        grids -= effects[:, n:].swapaxes(1, 2)
        if within.size:
            slopes = (within @ rhs.reshape(b, -1, 1)).swapaxes(1, 2) + moments
            grids -= (slopes @ within).reshape(b, n, t)

    def keep(self, which: Ints) -> None:
        """Drop all but these regressions from the batch."""
        self._regressions = [self._regressions[i] for i in which]
        self._stacked = keep_rows(which, *self._stacked)
