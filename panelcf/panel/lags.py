"""``lag`` in a formula, which steps by the calendar and stays within a unit."""

from functools import cached_property

import numpy as np
import pandas as pd

from panelcf._arguments import whole
from panelcf._text import listed
from panelcf._types import Ints
from panelcf.reading import Periods
from panelcf.reading.axis import regular_step


class Lags:
    """Gives each row's value ``k`` steps earlier in the same unit.

    Attributes
    ----------
    notes : dict
        Its keys say where a step is not simply the period before.
    """

    def __init__(self, unit: Ints, time: Periods) -> None:
        self._unit, self._time = unit, time
        self.notes: dict[str, None] = {}

    @cached_property
    def _step(self) -> float | None:
        return regular_step(self._time.positions)

    def __call__(self, values: pd.Series, k: int = 1) -> pd.Series:
        unit, period, span = self._unit.astype(np.int64), self._time.codes, len(self._time.labels)
        placed = (unit >= 0) & (period >= 0)
        source = self._earlier(whole("The k of lag(x, k)", k))[period]
        wanted = np.where(placed & (source >= 0), unit * span + source, -1)
        earlier = values[placed].set_axis((unit * span + period)[placed]).reindex(wanted)
        return earlier.set_axis(values.index)

    def _earlier(self, k: int) -> Ints:
        """Return the period that lies ``k`` steps before each, or -1."""
        positions, step = self._time.positions, self._step
        if step is None:
            if len(positions) > 1:
                self.notes["The periods have no regular step, so lag() counts them."] = None
            positions, step = np.arange(len(positions), dtype=float), 1.0
        wanted = positions - k * step
        found = np.rint(np.interp(wanted, positions, np.arange(len(positions)))).astype(np.intp)
        # Fractions of a year are rounded, and that adds up over several steps.
        slack = 0.0 if (positions % 1 == 0).all() else 0.45 * step
        lacking = np.abs(positions[found] - wanted) > slack
        if (holes := lacking & (wanted > positions[0]) & (wanted < positions[-1])).any():
            text = f"lag() has no value in {listed(self._time.labels[holes])}: it steps by the "
            self.notes[text + "calendar, and the data lack the period that it needs."] = None
        return np.where(lacking, -1, found)
