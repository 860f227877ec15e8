"""Run one factor's compiled code, and answer the calls that were routed out of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from panelcf.errors import PanelError
from panelcf.panel.code import COMPARE, PIECE, ROWS, Code
from panelcf.panel.comparisons import Comparisons
from panelcf.panel.formula import python_for
from panelcf.panel.rows import Rows

_EXACT = 2**53


@dataclass
class Evaluation:
    """Code with all that it can see.

    Attributes
    ----------
    names, columns : dict
        Functions and the caller's variables, and the data's columns, by identifier.
    column, piece : function
        Give any column by name, and the value of a piece of code.
    real : bool
        Whether to turn whole numbers into floats.
    """

    code: Code
    compiled: CodeType
    names: dict[str, Any]
    columns: dict[str, pd.Series]
    column: Callable[[str], pd.Series]
    piece: Callable[[str], pd.Series]
    compare: Comparisons
    real: bool
    met_whole_numbers: bool = False

    def __call__(self, rows: Rows) -> Any:
        """Return the code's value when the columns have the index of ``rows``."""
        names = {"Q": lambda name: self.column(name).set_axis(rows.index)} | self.names
        for key, values in self.columns.items():
            names[key] = self._value(rows, values.set_axis(rows.index))
        names[COMPARE], names[ROWS] = partial(self._compare, rows), partial(self._value, rows)
        names[PIECE] = lambda text: self.piece(text).set_axis(rows.index)
        try:
            with np.errstate(all="ignore"):
                return eval(self.compiled, names)
        except PanelError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {error}{python_for(error)}"
            raise PanelError(f'Cannot evaluate "{self.code.text}": {reason}') from error

    def _value(self, rows: Rows, value: Any) -> Any:
        value = rows.ordered(value)
        kind = getattr(getattr(value, "dtype", None), "kind", None)
        if kind not in ("i", "u") or np.shape(value) != rows.index.shape:
            return value
        # Zeros and ones may be logic, and long ids have digits that a float would lose.
        largest = max(-float(value.min()), float(value.max()))
        if largest <= 1 or (largest > _EXACT and self.code.takes_digits):
            return value
        self.met_whole_numbers = True
        return value.astype(float) if self.real else value

    def _compare(
        self, rows: Rows, key: int, name: str, left: Any, right: Any, fill: Any = None
    ) -> Any:
        def positional(side: Any) -> Any:
            if not isinstance(side, pd.Series):
                return side
            return rows.line_up(side, self.code.text).reset_index(drop=True)

        if rows.index.shape not in (np.shape(left), np.shape(right)):
            return self.compare(key, name, left, right, fill)
        result = self.compare(key, name, positional(left), positional(right), fill)
        return result.set_axis(rows.index) if isinstance(result, pd.Series) else result
