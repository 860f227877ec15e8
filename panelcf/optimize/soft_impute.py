"""Accelerated soft-impute, for a batch of matrix completions that take their steps together.

Each step fills in the residual of the additive part, and lowers the singular values of the result
by the penalty (Mazumder, Hastie and Tibshirani 2010). That is a proximal gradient step on a convex
problem, which Anderson's or Nesterov's method speeds up.

The leading axis of every array runs over the problems. Each stops by itself, so it takes the steps
that it would take alone. A single fit is a batch of one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.linalg import lapack

from panelcf._utils.arrays import Floats, Ints, keep_rows, stack_padded
from panelcf.optimize.least_squares import AdditiveRegression
from panelcf.optimize.regression_batch import RegressionBatch

# The most steps that reuse one eigendecomposition.
_MAX_REUSES = 3
_MIN_TOL = 1e-14
# Ensures that the smallest penalty that should leave no factor does so despite rounding.
_THRESHOLD_MARGIN = 1 + 1e-10
_TINY = np.finfo(float).tiny

# Anderson's method mixes this many steps, with this ridge on their cross products.
_ANDERSON_MEMORY, _ANDERSON_RIDGE = 6, 1e-10
# A step stalls if its squared length is above this share of the smallest so far. After this many
# stalls, Nesterov's method takes over from Anderson's.
_STALL_RATIO, _MAX_STALLS = 0.98, 6
# Beyond this many cells, storing past steps would cost more memory than the fit itself.
_ANDERSON_MAX_CELLS = 2**21
_ONES = np.ones(_ANDERSON_MEMORY)


@dataclass(frozen=True)
class CompletionProblem:
    """Minimise ``sum c w (y - additive part - L)^2 / 2 + penalty * |sqrt(c) L|_*`` over ``L``.

    Attributes
    ----------
    y, weight : (N, T)
    copies : (N, T) or (N, 1)
        ``c``, a number for each row times one for each column, whole or not. Copies enter as one
        row or column scaled by the root of their number, which leaves the singular values the same.
    additive
        The regression under the weights ``c w``. It is concentrated out.
    tol
        The search stops once no cell of ``L`` moves by this much in a step of unit length.
    start : (N, T), optional
    """

    y: Floats
    weight: Floats
    copies: Floats
    additive: AdditiveRegression
    penalty: float
    tol: float
    start: Floats | None = None


@dataclass(frozen=True)
class LowRank:
    """The (N, T) matrix ``L``, and the (T, r) factors of ``sqrt(c) L``."""

    matrix: Floats
    factors: Floats
    converged: bool
    iterations: int


def soft_impute(problems: Sequence[CompletionProblem], max_iter: int) -> list[LowRank]:
    """Solve the problems, which may differ in shape and in every other way."""
    if not problems:
        return []
    states = all_states = [_SolverState(problem) for problem in problems]
    # The steps are taken in sqrt(c) L. Cells that only pad a problem have no weight, and stay zero.
    y: Floats = stack_padded([state.problem.y for state in states])
    point: Floats = stack_padded([state.start() for state in states])
    inverse_root: Floats = stack_padded(
        [np.broadcast_to(1 / state.root, state.problem.y.shape) for state in states]
    )
    rate: Floats = stack_padded(
        [state.step * state.problem.weight * state.root for state in states]
    )
    tolerance_scale = (
        np.maximum(inverse_root, 1) if min(state.root.min() for state in states) < 1 else None
    )
    soft_threshold = SoftThreshold(
        [state.step * state.problem.penalty for state in states], y.shape
    )
    additive = RegressionBatch([problem.additive for problem in problems])
    accelerate = _Acceleration(y.shape)

    for iteration in range(1, max_iter + 1):
        filled = point * inverse_root
        np.subtract(y, filled, out=filled)
        additive.partial_out(filled)
        filled *= rate
        filled += point

        exact = [state.needs_decomposition(iteration, max_iter) for state in states]
        shrunk = soft_threshold(filled, exact)
        move: Floats = shrunk - point
        change = np.abs(move if tolerance_scale is None else move * tolerance_scale)

        running = []
        for i, (state, size) in enumerate(
            zip(states, change.max(axis=(1, 2)).tolist(), strict=True)
        ):
            converged = state.record_step(size) and exact[i]
            running.append(not converged and iteration < max_iter)
            if not running[i]:
                matrix = (shrunk[i] * inverse_root[i])[state.cells]
                factors = soft_threshold.factors(i, filled[i])[state.cells[1]]
                state.result = LowRank(matrix, factors, converged=converged, iterations=iteration)
        if not any(running):
            break
        if not all(running):
            which = _filling_gaps(running)
            states = [states[i] for i in which]
            y, inverse_root, rate, shrunk, move = keep_rows(
                which, y, inverse_root, rate, shrunk, move
            )
            tolerance_scale = None if tolerance_scale is None else tolerance_scale[which]
            for part in (additive, soft_threshold, accelerate):
                part.keep(which)
        point = accelerate(states, shrunk, move)
    return [state.result for state in all_states]


class _SolverState:
    """One problem's step length, and its progress so far."""

    result: LowRank

    def __init__(self, problem: CompletionProblem) -> None:
        self.problem, self.root = problem, np.sqrt(problem.copies)
        self.cells = slice(problem.y.shape[0]), slice(problem.y.shape[1])
        self.step = 1 / float(problem.weight.max())
        self._tol = max(float(problem.tol) * self.step, _MIN_TOL)
        self._size = self._last_size = math.inf
        self._reuses = 0
        self.uses_anderson = problem.y.size <= _ANDERSON_MAX_CELLS
        self.min_squared_step, self.stalls = math.inf, 0

    def start(self) -> Floats:
        """Return the first point."""
        start = self.problem.start
        return np.zeros(self.problem.y.shape) if start is None else self.root * start

    def needs_decomposition(self, iteration: int, max_iter: int) -> bool:
        """Decide whether this step gets an eigendecomposition of its own, as the last one must."""
        finishing = self._size * self._size <= self._tol * self._last_size or iteration == max_iter
        exact = finishing or not (self._reuses and self.uses_anderson)
        self._reuses = min(iteration - 1, _MAX_REUSES) if exact else self._reuses - 1
        return exact

    def record_step(self, size: float) -> bool:
        """Record the size of a step, and return whether it is within the tolerance."""
        self._last_size, self._size = self._size, size
        return size <= self._tol


def _filling_gaps(running: Sequence[bool]) -> Ints:
    """Return the running problems in the order that moves the fewest: the last fill the gaps."""
    kept = list(compress(range(len(running)), running))
    return np.array([i if running[i] else kept.pop() for i in range(len(kept))])


class SoftThreshold:
    """Lowers the singular values of (b, N, T) matrices by their thresholds, but not below zero.

    For a tall ``Z`` the result is ``Z f(Z'Z)``, with ``f(s^2) = max(1 - threshold / s, 0)``.
    Between eigendecompositions of ``Z'Z``, ``f`` is expanded to first order: in the old
    eigenvectors, its derivative multiplies each entry by a divided difference (Daleckii and Krein's
    theorem).
    """

    def __init__(self, thresholds: Sequence[float], shape: tuple[int, ...]) -> None:
        b, side = shape[0], min(shape[1:])
        self._thresholds = np.array(thresholds)[:, None]
        self._eigenvalues, self._shrinkage = np.empty((2, b, side))
        self._vectors = np.empty((b, side, side))
        self._expansion: tuple[Floats, Floats] | None = None

    def keep(self, which: Ints) -> None:
        """Drop all but these problems from the batch."""
        self._thresholds, self._eigenvalues = self._thresholds[which], self._eigenvalues[which]
        self._shrinkage, self._vectors = self._shrinkage[which], self._vectors[which]
        self._expansion = None

    def __call__(self, matrices: Floats, exact: Sequence[bool]) -> Floats:
        """Shrink the matrices, with a new decomposition for those marked ``exact``."""
        wide = matrices.shape[2] > matrices.shape[1]
        tall = matrices.swapaxes(1, 2) if wide else matrices
        gram = tall.swapaxes(1, 2) @ tall
        if any(exact):
            self._decompose(gram, exact)
        vectors, vectors_t = self._vectors, self._vectors.swapaxes(1, 2)
        if all(exact):
            function = (vectors * self._shrinkage[:, None]) @ vectors_t
        else:  # at a decomposition's own matrix, the expansion is exact
            slopes, constant = self._expansion = self._expansion or self._expand()
            function = vectors @ (slopes * (vectors_t @ gram @ vectors) + constant) @ vectors_t
        return function @ matrices if wide else matrices @ function

    def _decompose(self, gram: Floats, exact: Sequence[bool]) -> None:
        for i in compress(range(len(gram)), exact):
            self._eigenvalues[i], self._vectors[i], failed = lapack.dsyevd(gram[i], lower=True)
            if failed:
                raise np.linalg.LinAlgError("Eigenvalues did not converge")
        values = np.sqrt(np.maximum(self._eigenvalues, _TINY))
        self._shrinkage = (values > self._thresholds * _THRESHOLD_MARGIN) * (
            1 - self._thresholds / values
        )
        self._expansion = None

    def _expand(self) -> tuple[Floats, Floats]:
        """Return the slopes and the constant of ``f``, entry by entry in the old eigenvectors."""
        eigenvalues, shrinkage, side = self._eigenvalues, self._shrinkage, self._shrinkage.shape[1]
        values = np.sqrt(np.maximum(eigenvalues, 0))
        row, column = values[:, :, None], values[:, None]
        # Between two values that are kept, the difference cancels, and this form stays accurate.
        both = shrinkage[:, :, None] * shrinkage[:, None] > 0
        rise = np.where(both, self._thresholds[:, None], shrinkage[:, :, None] - shrinkage[:, None])
        run = (row + column) * np.where(both, row * column, row - column)
        slopes = rise / (run + (run == 0))
        return slopes, np.eye(side) * (shrinkage - slopes.diagonal(0, 1, 2) * eigenvalues)[:, None]

    def factors(self, i: int, matrix: Floats) -> Floats:
        """Return the (T, r) factors of the matrix last decomposed, largest first.

        Their lengths are the roots of the lowered singular values.
        """
        kept = self._shrinkage[i].nonzero()[0][::-1]
        values, vectors = np.sqrt(self._eigenvalues[i, kept]), self._vectors[i][:, kept]
        if matrix.shape[1] > matrix.shape[0]:
            vectors = matrix.T @ vectors / values
        return np.asarray(vectors * np.sqrt(values - self._thresholds[i]))


class _Acceleration:
    """Chooses where each problem takes its next step from.

    It starts with Anderson's method (Walker and Ni 2011), which mixes the last few steps so as to
    cancel their moves, and usually needs the fewest steps. That has no guarantee, so once progress
    stalls it turns to Nesterov's momentum, restarted whenever that points uphill (O'Donoghue and
    Candes 2015).
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        b, n, t = shape
        self._results: Floats
        self._moves: Floats
        self._results, self._moves = np.empty(
            (2, b, _ANDERSON_MEMORY, n * t * (n * t <= _ANDERSON_MAX_CELLS))
        )
        self._gram, self._steps = np.zeros((b, _ANDERSON_MEMORY, _ANDERSON_MEMORY)), 0
        self._momentum: Floats = np.ones(b)
        self._last: Floats = np.zeros((b, 1, 1))

    def keep(self, which: Ints) -> None:
        """Drop all but these problems from the batch."""
        self._results, self._moves = keep_rows(which, self._results, self._moves)
        self._gram, self._momentum = self._gram[which], self._momentum[which]
        self._last = self._last[which]

    def __call__(self, states: Sequence[_SolverState], result: Floats, move: Floats) -> Floats:
        """Return the next points, given the last steps' results and how far they moved."""
        if not any(state.uses_anderson for state in states):
            return self._nesterov(states, result, move)
        mixed = self._anderson(states, result, move)
        if stalled := [i for i, state in enumerate(states) if not state.uses_anderson]:
            mixed[stalled] = self._nesterov(states, result, move)[stalled]
        return mixed

    def _anderson(self, states: Sequence[_SolverState], result: Floats, move: Floats) -> Floats:
        b, slot, used = (
            len(result),
            self._steps % _ANDERSON_MEMORY,
            min(self._steps + 1, _ANDERSON_MEMORY),
        )
        self._steps += 1
        self._results[:, slot], self._moves[:, slot] = result.reshape(b, -1), move.reshape(b, -1)
        products = (self._moves[:, :used] @ move.reshape(b, -1, 1))[:, :, 0]
        gram, weights, ones = self._gram[:, :used, :used], np.ones((b, 1, used)), _ONES[:used]
        squares = products[:, slot].tolist()
        products[:, slot] *= 1 + _ANDERSON_RIDGE
        gram[:, slot] = gram[:, :, slot] = products
        for i, (state, square) in enumerate(zip(states, squares, strict=True)):
            state.stalls += square > _STALL_RATIO * state.min_squared_step
            state.min_squared_step = min(state.min_squared_step, square)
            state.uses_anderson &= state.stalls < _MAX_STALLS
            if state.uses_anderson:
                _, solved, failed = lapack.dposv(gram[i], ones)
                state.uses_anderson, weights[i] = not failed, ones if failed else solved
        weights /= (weights @ ones)[:, None]
        mixed: Floats = weights @ self._results[:, :used]
        return mixed.reshape(result.shape)

    def _nesterov(self, states: Sequence[_SolverState], result: Floats, move: Floats) -> Floats:
        advance = result - self._last
        for i, state in enumerate(states):
            uphill = state.uses_anderson or np.vdot(move[i], advance[i]) < 0
            momentum = 1.0 if uphill else self._momentum[i]
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            advance[i] *= (momentum - 1) / following
            self._momentum[i] = 1 if state.uses_anderson else following
        self._last = result
        advance += result
        return advance
