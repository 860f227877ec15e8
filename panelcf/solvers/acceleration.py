"""Speed up the proximal steps of a convex problem."""

import numpy as np
from scipy.linalg import lapack

from panelcf._types import Floats

MEMORY, RIDGE = 6, 1e-10
#: A move whose square is above this share of the least is a setback; so many end Anderson's method.
PROGRESS, SETBACKS = 0.98, 3
_ONES = np.ones(MEMORY)
# Beyond this many cells, storing past steps would cost more memory than the fit itself.
_LARGEST = 2**21


class Acceleration:
    """Chooses where to take the next step from.

    It starts with Anderson's method, which combines the last few steps so as to cancel their
    moves, and usually needs the fewest steps. That has no guarantee, so once progress stalls it
    turns to Nesterov's momentum, restarted whenever the momentum points uphill.
    """

    def __init__(self, size: int) -> None:
        self._anderson = size <= _LARGEST
        self._results, self._moves = np.empty((2, MEMORY, size * self._anderson))
        self._gram = np.zeros((MEMORY, MEMORY))
        self._steps, self._least, self._setbacks = 0, np.inf, 0
        self._momentum = 1.0
        self._last: Floats | None = None

    @property
    def on_course(self) -> bool:
        """Whether every step so far has made good progress."""
        return self._anderson and not self._setbacks

    def __call__(self, result: Floats, move: Floats) -> Floats:
        """Return the next starting point, given a step's result and how far it moved."""
        if self._anderson:
            slot, used = self._steps % MEMORY, min(self._steps + 1, MEMORY)
            self._steps += 1
            self._results[slot], self._moves[slot] = result.ravel(), move.ravel()
            products = self._moves[:used].dot(self._moves[slot])
            square, ones = float(products[slot]), _ONES[:used]
            products[slot] = square * (1 + RIDGE)
            self._gram[slot, :used] = self._gram[:used, slot] = products
            self._setbacks += square > PROGRESS * self._least
            self._least = min(self._least, square)
            _, weights, failed = lapack.dposv(self._gram[:used, :used], ones)
            if not failed and self._setbacks < SETBACKS:
                mixed: Floats = (weights / weights.dot(ones)).dot(self._results[:used])
                return mixed.reshape(result.shape)
            self._anderson = False
        advance = result - (result if self._last is None else self._last)
        momentum = 1.0 if np.vdot(move, advance) < 0 else self._momentum
        self._momentum, self._last = (1 + np.sqrt(1 + 4 * momentum**2)) / 2, result
        ahead: Floats = result + (momentum - 1) / self._momentum * advance
        return ahead
