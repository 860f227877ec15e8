"""Singular values and vectors through the Gram matrix of the shorter side."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from panelcf._types import Floats

_TINY = np.finfo(float).tiny
#: Lets the first penalty of the grid give no factor despite rounding.
MARGIN = 1 + 1e-10


# On a matrix with a few columns, NumPy's wrappers take longer than LAPACK itself.
def svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the thin singular value decomposition, as NumPy does."""
    left, values, right, failed = lapack.dgesdd(matrix, full_matrices=False)
    if failed:
        raise np.linalg.LinAlgError("SVD did not converge")
    return left, values, right


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return a symmetric matrix's eigenvalues, smallest first, and its eigenvectors."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


class Spectrum:
    """A matrix under new singular values.

    ``rule`` maps the singular values, largest first, to the leading ones to keep.

    Attributes
    ----------
    left, right
        ``left @ right.T`` is the new matrix. The two sides are balanced: each has the square roots
        of the new values as its column lengths.
    """

    def __init__(self, matrix: Floats, rule: Callable[[Floats], Floats]) -> None:
        self._flip = matrix.shape[1] > matrix.shape[0]
        tall = matrix.T if self._flip else matrix
        squares, vectors = eigh(tall.T @ tall)
        self._old = np.sqrt(np.maximum(squares[::-1], _TINY))
        self._new, self._vectors = rule(self._old), vectors[:, ::-1].copy()
        root, kept = np.sqrt(self._new), self._vectors[:, : len(self._new)]
        long, short = tall @ (kept * (root / self._old[: len(root)])), kept * root
        self.left: Floats = short if self._flip else long
        self.right: Floats = long if self._flip else short


class Shrunk(Spectrum):
    """A matrix whose singular values are lowered by ``cut``, but not below zero."""

    def __init__(self, matrix: Floats, cut: float) -> None:
        super().__init__(matrix, lambda values: values[values > cut * MARGIN] - cut)

    def nearby(self, matrix: Floats) -> Floats:
        """Shrink a similar matrix, to first order in their difference, with no decomposition.

        The result is ``Z f(Z'Z)`` with ``f(s^2) = 1 - cut / s``. In the old eigenvectors, the
        derivative of ``f`` multiplies each entry by a divided difference (Daleckii and Krein).
        """
        turned = (matrix.T if self._flip else matrix) @ self._vectors
        slopes, rest = self._expansion
        shrunk: Floats = turned @ ((slopes * (turned.T @ turned) + rest) @ self._vectors.T)
        return shrunk.T if self._flip else shrunk

    @cached_property
    def _expansion(self) -> tuple[Floats, Floats]:
        r, squares = len(self._new), self._old**2
        old, slopes, share = self._old[:r], np.zeros((len(squares),) * 2), np.zeros(len(squares))
        share[:r] = self._new / old
        slopes[:r, :r] = (1 - share[:r, None]) / (old * (old[:, None] + old))
        slopes[:r, r:] = share[:r, None] / (squares[:r, None] - squares[r:])
        slopes[r:, :r] = slopes[:r, r:].T
        return slopes, np.diag(share - slopes.diagonal() * squares)
