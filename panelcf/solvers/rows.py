"""Many small ridge regressions at once: each row of a grid on a common basis."""

import numpy as np

from panelcf._memory import require
from panelcf._types import Floats

# Keeps a row with fewer cells than coefficients solvable. Its leverage then comes out near the
# reciprocal of this number, which is how such a row is recognised.
JITTER = 1e-13
FLOOR = 1e-75


class RowRegressions:
    """The regressions of each row on ``g_t = (known_t, f_t)``.

    The known columns are a constant and trends, if the model has them. Row ``i`` solves
    ``A_i c_i = sum_t w_it g_t z_it``, where ``A_i = sum_t w_it g_t g_t'`` plus ``penalty[i]`` on
    the diagonal of the factors.

    Attributes
    ----------
    basis : (T, k)
    root : (k, k, N)
        Lower triangular, with ``root' root`` the inverse of ``A_i``. Rows come last so that each
        step of the factorisation is one long vector operation.
    """

    def __init__(
        self, weight: Floats, known: Floats, factors: Floats, penalty: Floats | float
    ) -> None:
        self.weight = weight
        self.first_factor = known.shape[1]
        self.basis = np.concatenate([known, factors], axis=1)
        t, k = self.basis.shape
        size = 24 * k * k * (len(weight) + t)
        require(size, f"A model with {k:,} coefficients for each unit", "Lower r, or raise lam.")
        # The last k lines give the jitter, so that one product serves for both.
        lines = np.empty((k + 1, k, t))
        columns = self.basis.T.copy()
        self._pairs = np.multiply(columns[:, None], columns, out=lines[:k]).reshape(k * k, t)
        lines[k] = (columns @ columns.T).diagonal()[:, None] * (JITTER / t)
        sums = (lines.reshape(-1, t) @ weight.T).reshape(k + 1, k, len(weight))
        gram, self._jitter = sums[:k], sums[k]
        floor = self._jitter + FLOOR
        floor[self.first_factor :] += penalty
        self.root = inverse_root(gram, floor)

    def coefficients(self, z: Floats) -> Floats:
        """Return the (k, N) coefficients for the (N, T) grid ``z``."""
        return self.solve(self.weight * z)

    def solve(self, rhs: Floats) -> Floats:
        """Return the coefficients for ``rhs = weight * z``."""
        coefficients = self._inverse(self.basis.T @ rhs.T)
        if self.first_factor > 1:  # trends on a short history are ill-conditioned: undo the jitter
            coefficients += self._inverse(self._jitter * coefficients)
        return coefficients

    def _inverse(self, moments: Floats) -> Floats:
        half = np.einsum("abn,bn->an", self.root, moments)
        whole: Floats = np.einsum("abn,an->bn", self.root, half)
        return whole

    def leverage(self, columns: slice = slice(None)) -> Floats:
        """Return ``g_t' A_i^-1 g_t`` on every cell, or the part that these columns add to it.

        It is in units of the row's own error variance, so that a unit does not look
        ill-determined just because its weight is small.
        """
        inverse = np.einsum("abn,acn->bcn", self.root[columns], self.root[columns])
        variances: Floats = inverse.reshape(len(self._pairs), len(self.weight)).T @ self._pairs
        variances *= (self.weight.sum(axis=1) / np.maximum((self.weight > 0).sum(axis=1), 1))[
            :, None
        ]
        return variances


def inverse_root(gram: Floats, diagonal: Floats) -> Floats:
    """Invert the Cholesky factors of (k, k, N) matrices with (k, N) added to their diagonals.

    It is Gaussian elimination in place: each column of the result takes over the one just cleared.
    A row takes all its updates in one sum, which needs no array the size of ``gram``.
    """
    for j, row in enumerate(gram):
        if j:
            updates = np.einsum("a...,ab...->b...", gram[:j, j], gram[:j])
            row[:j] = gram[:j, j] = 0
            row -= updates
        pivot = np.maximum(row[j], 0)
        pivot += diagonal[j]
        row[j] = 1
        row /= np.sqrt(pivot)
    return gram
