"""Linear algebra for matrices so small or so thin that a library's overhead would dominate."""

from typing import Any

import numpy as np

from panelcf._types import Floats
from panelcf.solvers.stacked.compiled.jit import kernel, routine

#: Rows are padded to a multiple of this, so that vector instructions leave no remainder.
LANES = 8
_LOWER, _PLAIN, _TURNED = b"LNT"
_potrf, _pstrf = routine("lapack", "dpotrf", 5), routine("lapack", "dpstrf", 9)
_trsv = routine("blas", "dtrsv", 8)


@kernel
def padded(size: int) -> int:
    """Round up to a multiple of `LANES`."""
    return -(-size // LANES) * LANES


@kernel
def add_product(out: Floats, a: Floats, b: Floats) -> Floats:
    """Add ``a @ b`` to ``out``, taking the rows of ``b`` four at a time."""
    last = len(b) - 1
    for s in range(0, len(b), 4):
        t, u, v = min(s + 1, last), min(s + 2, last), min(s + 3, last)
        for j in range(len(a)):
            w, x, y, z = a[j, s], a[j, t] * (t > s), a[j, u] * (u > t), a[j, v] * (v > u)
            for i in range(b.shape[1]):
                out[j, i] += w * b[s, i] + x * b[t, i] + y * b[u, i] + z * b[v, i]
    return out


@kernel
def product(a: Floats, b: Floats) -> Floats:
    """Return ``a @ b``."""
    return add_product(np.zeros((len(a), b.shape[1])), a, b)


@kernel
def inner(a: Floats, b: Floats) -> Floats:
    """Return ``a @ b.T``, taking the rows of ``b`` four at a time."""
    out, last = np.empty((len(a), len(b))), len(b) - 1
    for s in range(0, len(b), 4):
        t, u, v = min(s + 1, last), min(s + 2, last), min(s + 3, last)
        for j in range(len(a)):
            w = x = y = z = 0.0
            for i in range(b.shape[1]):
                w += a[j, i] * b[s, i]
                x += a[j, i] * b[t, i]
                y += a[j, i] * b[u, i]
                z += a[j, i] * b[v, i]
            out[j, s], out[j, t], out[j, u], out[j, v] = w, x, y, z
    return out


@kernel
def gram(a: Any) -> Floats:
    """Return the upper triangle of ``a @ a.T``, in three-by-three tiles and in its precision."""
    out, last, zero = np.zeros((len(a), len(a))), len(a) - 1, a.dtype.type(0)
    for j in range(0, len(a), 3):
        k, m = min(j + 1, last), min(j + 2, last)
        for s in range(j, len(a), 3):
            t, u = min(s + 1, last), min(s + 2, last)
            js = jt = ju = ks = kt = ku = ms = mt = mu = zero
            for i in range(a.shape[1]):
                x, y, z = a[s, i], a[t, i], a[u, i]
                js, jt, ju = js + a[j, i] * x, jt + a[j, i] * y, ju + a[j, i] * z
                ks, kt, ku = ks + a[k, i] * x, kt + a[k, i] * y, ku + a[k, i] * z
                ms, mt, mu = ms + a[m, i] * x, mt + a[m, i] * y, mu + a[m, i] * z
            out[j, s], out[j, t], out[j, u] = js, jt, ju
            out[k, s], out[k, t], out[k, u] = ks, kt, ku
            out[m, s], out[m, t], out[m, u] = ms, mt, mu
    return out


@kernel
def dot(a: Floats, b: Floats) -> float:
    """Return the inner product of two vectors."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def add(out: Floats, multiple: float, b: Floats) -> Floats:
    """Add a multiple of a vector to ``out``."""
    for i in range(len(out)):
        out[i] += multiple * b[i]
    return out


@kernel
def times(a: Floats, b: Floats) -> Floats:
    """Multiply each row of a matrix by the elements of the same row of ``b``, or its only row."""
    out = np.empty_like(a)
    for j in range(len(a)):
        row = min(j, len(b) - 1)
        for i in range(a.shape[1]):
            out[j, i] = a[j, i] * b[row, i]
    return out


@kernel
def turned(a: Floats) -> Floats:
    """Return a contiguous transpose."""
    out = np.empty((a.shape[1], len(a)))
    for j in range(a.shape[1]):
        for i in range(len(a)):
            out[j, i] = a[i, j]
    return out


@kernel
def pairs(a: Floats) -> Floats:
    """Return the products of rows ``j <= l``, in the order of `np.triu_indices`."""
    out, at = np.empty((len(a) * (len(a) + 1) // 2, a.shape[1])), 0
    for j in range(len(a)):
        for m in range(j, len(a)):
            for i in range(a.shape[1]):
                out[at, i] = a[j, i] * a[m, i]
            at += 1
    return out


@kernel
def inverse_roots(upper: Floats, floor: Floats) -> Floats:
    """Return `rows.inverse_root` of n matrices, given as `pairs` lays them out, plus (k, n)."""
    k, n = floor.shape
    out, scale, place = np.zeros((k, k, n)), np.empty(n), 0
    for j in range(k):
        for m in range(j, k):
            add(out[j, m], 1.0, upper[place])
            place += 1
    for j in range(k):
        for i in range(n):
            scale[i], out[j, j, i] = 1 / np.sqrt(max(out[j, j, i], 0) + floor[j, i]), 1
        for m in range(k):
            for i in range(n):
                out[j, m, i] *= scale[i]
        for m in range(j + 1, k):
            for a in range(k):
                if a <= j or a >= m:
                    for i in range(n):
                        out[m, a, i] -= out[j, m, i] * out[j, a, i]
            out[j, m] = 0
    return out


@kernel
def cholesky(matrix: Floats, shift: float) -> tuple[Floats, bool]:
    """Factor an upper triangle plus ``shift`` on its diagonal; say if that is positive definite."""
    factor, n = matrix.copy(), len(matrix)
    for i in range(n):
        factor[i, i] += shift
    lower, size, failed = np.full(1, _LOWER, np.uint8), np.full(1, n, np.intc), np.zeros(1, np.intc)
    _potrf(lower.ctypes, size.ctypes, factor.ctypes, size.ctypes, failed.ctypes)
    return factor, failed[0] == 0


@kernel
def solve(factor: Floats, rhs: Floats) -> Floats:
    """Solve with the result of `cholesky`."""
    out, letters, sizes = rhs.copy(), np.empty(3, np.uint8), np.ones(2, np.intc)
    letters[0], letters[1], letters[2], sizes[0] = _LOWER, _PLAIN, _TURNED, len(rhs)
    n, one, plain = sizes.ctypes, sizes[1:].ctypes, letters[1:].ctypes
    for way in range(1, 3):
        _trsv(letters.ctypes, letters[way:].ctypes, plain, n, factor.ctypes, n, out.ctypes, one)
    return out


@kernel
def fewer_columns(a: Floats) -> Floats:
    """Return a matrix ``b`` of full column rank with ``b @ b.T == a @ a.T``."""
    factor, n = gram(a), len(a)
    lower, size = np.full(1, _LOWER, np.uint8), np.full(1, n, np.intc)
    order, rank, info = np.zeros(n, np.intc), np.zeros(1, np.intc), np.zeros(1, np.intc)
    tol, work = np.full(1, -1.0), np.empty(2 * n)
    _pstrf(
        *(lower.ctypes, size.ctypes, factor.ctypes, size.ctypes, order.ctypes),
        *(rank.ctypes, tol.ctypes, work.ctypes, info.ctypes),
    )
    out = np.zeros((n, int(rank[0])))
    for j in range(rank[0]):
        for i in range(j, n):
            out[order[i] - 1, j] = factor[j, i]
    return out


@kernel
def eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """Return a tiny symmetric matrix's eigenvalues, and its eigenvectors as rows, by Jacobi."""
    n = len(matrix)
    a, vectors = matrix.copy(), np.zeros((n, n))
    for i in range(n):
        vectors[i, i] = 1
    for _ in range(30):
        moved = False
        for i in range(n):
            for j in range(i):
                if not abs(a[i, j]) > 1e-15 * (abs(a[i, i]) + abs(a[j, j])):
                    continue
                ratio, moved = (a[i, i] - a[j, j]) / (2 * a[i, j]), True
                tan = np.copysign(1 / (abs(ratio) + np.sqrt(1 + ratio * ratio)), ratio)
                cos = 1 / np.sqrt(1 + tan * tan)
                for m in range(n):
                    a[m, i], a[m, j] = _rotated(a[m, i], a[m, j], cos, tan)
                for m in range(n):
                    a[i, m], a[j, m] = _rotated(a[i, m], a[j, m], cos, tan)
                    vectors[i, m], vectors[j, m] = _rotated(vectors[i, m], vectors[j, m], cos, tan)
        if not moved:
            break
    values = np.empty(n)
    for i in range(n):
        values[i] = a[i, i]
    return values, vectors


@kernel
def _rotated(x: float, y: float, cos: float, tan: float) -> tuple[float, float]:
    return cos * (x + tan * y), cos * (y - tan * x)


@kernel
def root(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the symmetric root of a tiny positive semi-definite matrix, and its inverse."""
    (values, vectors), n, largest = eigen(matrix), len(matrix), 0.0
    for m in range(n):
        largest = max(largest, values[m])
    half, inverse = np.zeros((n, n)), np.zeros((n, n))
    for m in range(n):
        size = np.sqrt(max(values[m], 1e-15 * largest + 1e-80))
        for i in range(n):
            for j in range(n):
                half[i, j] += vectors[m, i] * vectors[m, j] * size
                inverse[i, j] += vectors[m, i] * vectors[m, j] / size
    return half, inverse
