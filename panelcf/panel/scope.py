"""Evaluate the factors of a formula on the user's table, each by itself and on every row."""

import builtins
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from panelcf._types import Bools, Ints
from panelcf.errors import PanelError
from panelcf.panel.code import Code, names_in
from panelcf.panel.comparisons import Comparisons
from panelcf.panel.evaluation import Evaluation
from panelcf.panel.formula import is_column
from panelcf.panel.functions import ACROSS_ROWS, FUNCTIONS, Categories
from panelcf.panel.lags import Lags
from panelcf.panel.rows import Rows
from panelcf.panel.table import Table
from panelcf.reading import Periods


class Scope:
    """The columns, the caller's variables and the formula functions, in that order of priority."""

    def __init__(self, table: Table, context: Mapping[str, Any], unit: Ints, time: Periods) -> None:
        self.table, self.unit, self.time, self.lags = table, unit, time, Lags(unit, time)
        # A caller's number named "scale" or "lag" must not hide the function.
        self.context, self._own = context, {k for k, one in context.items() if callable(one)}
        #: Columns that stand in for the table's.
        self.replaced: dict[Hashable, pd.Series] = {}
        #: What each piece of code made of the missing dates that it compared with time.
        self.dated: dict[str, Comparisons] = {}
        #: The caller's variables that were used.
        self.borrowed: dict[str, Any] = {}

    def column(self, name: str) -> pd.Series:
        """Return a column in the types that NumPy functions accept."""
        label = self.table.label(name)
        return self.replaced[label] if label in self.replaced else _usable(self.table.column(name))

    def sources(self, factors: Iterable[Factor]) -> list[Hashable]:
        """List the columns that these factors use."""
        names = (name for factor in factors for name in names_in(factor, self.table))
        return list(dict.fromkeys(self.table.label(name) for name in names if name in self.table))

    def blame(self, factors: Iterable[Factor], gaps: Bools, text: str) -> dict[str, Bools]:
        """Put missing values down to the columns that lack them, and any others to ``text``."""
        if not gaps.any():
            return {}
        found = {
            str(c): gaps & self.column(str(c)).isna().to_numpy() for c in self.sources(factors)
        }
        rest = gaps & ~np.any([np.zeros_like(gaps), *found.values()], axis=0)
        return found | {text: rest | found.get(text, False)}

    def evaluate(self, factor: Factor) -> pd.Series:
        """Return one value per row."""
        return self._single(self.expand(factor), factor.expr)

    def expand(self, factor: Factor) -> Any:
        """Return one value per row, `Categories`, or several columns."""
        if not is_column(factor):
            return self._code(factor.expr)
        name = factor.expr
        if name in self.table or np.ndim(self.context.get(name, 0)) != 1:
            return self.column(name)  # which raises, naming the nearest, if there is none
        self.borrowed[name] = self.context[name]
        return self._placed(Rows(self.table.frame.index), self.context[name], name)

    def _single(self, value: Any, text: str) -> pd.Series:
        value = value.values if isinstance(value, Categories) else value
        if not isinstance(value, pd.Series):
            raise PanelError(f'"{text}" must give one value for each row of the data.')
        return value

    def _placed(self, rows: Rows, value: Any, text: str) -> Any:
        """Return a result under row positions."""
        if isinstance(value, Categories):
            return Categories(self._placed(rows, value.values, text), value.code, value.levels)
        if isinstance(value, dict):
            for column in value.values():
                rows.line_up(np.asarray(column), text)
            return value
        value = rows.line_up(value, text)
        if isinstance(value, pd.DataFrame):
            return value.reset_index(drop=True).astype(float)
        if np.ndim(value) > 1:
            return value
        typed = isinstance(value, pd.Series | pd.Categorical | pd.Index)
        return _usable(pd.Series(value if typed else np.asarray(value)).reset_index(drop=True))

    def _code(self, text: str) -> Any:
        code = Code.read(text, self.table)
        piece = cache(lambda inner: self._single(self._code(inner), inner))
        run = partial(self._run, code, piece)
        value, whole = run(False)
        if whole and code.can_overflow:
            # Whole numbers wrap round in silence. If they did, real ones give another answer.
            try:
                real = run(True)[0]
            except PanelError:
                return value
            if _differ(value, real):
                return real
        return value

    def _run(self, code: Code, piece: Callable[[str], pd.Series], real: bool) -> tuple[Any, bool]:
        """Evaluate code; missing where a comparison with a missing value decides it.

        Also say whether it met whole numbers. With ``real``, those are made floats.
        """
        compare, labels = Comparisons(self.unit, self.time.codes), self.table.frame.index
        compiled = code.compile(ACROSS_ROWS - self._own)
        columns = {key: self.column(name) for key, name in code.names.items() if name in self.table}
        names = self._names(code, compiled.co_names)
        run = Evaluation(code, compiled, names, columns, self.column, piece, compare, real)

        def evaluate() -> Any:
            value = run(rows := Rows(labels))
            if columns and rows.is_fresh(value):
                # A function that makes a new Series of a column's values means them by position.
                counted = Rows(labels, by_position=True)
                rows = counted if value.equals(run(counted)) else rows
            return self._placed(rows, value, code.text)

        value, unknown = compare.settle(evaluate)
        if compare.undated.any():
            self.dated[code.text] = compare
        if unknown.any():
            value = _usable(self._single(value, code.text).mask(unknown))
        return value, run.met_whole_numbers

    def _names(self, code: Code, mentioned: Iterable[str]) -> dict[str, Any]:
        """Return the functions, and those of the caller's variables that the code may mean."""
        names = {k: one for k, one in FUNCTIONS.items() if k != "Q"} | {"lag": self.lags}
        for key in mentioned:
            name = code.names.get(key, key)
            if key in code.names and name in self.table:
                continue
            if name in self.context and (key in code.names or name in self._own):
                self.borrowed[name] = self.context[name]
                shadowed = key in names and key in code.called and name not in self._own
                if not shadowed:
                    names[key] = self.context[name]
            elif key in code.names and key not in names and not hasattr(builtins, key):
                self.column(name)  # raises, naming the nearest column
        return names


def _differ(whole: Any, real: Any) -> bool:
    """Whether two results are numbers of one shape that do not agree."""
    try:
        kinds = {np.asarray(one).dtype.kind for one in (whole, real)}
        return kinds <= set("iufb") and not np.allclose(whole, real, 1e-9, 0, equal_nan=True)
    except ValueError:
        return False


def _usable(values: pd.Series) -> pd.Series:
    """Turn nullable, Arrow and boxed numbers into plain ones, so that missing is NaN."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if dtype.kind == "u" and values.notna().any() and values.max() >= 2**63:
        return values.astype(float if values.hasnans else np.uint64)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        # Narrow types would lose digits, and unsigned ones their differences.
        wide = {"f": np.float64, "i": np.int64, "u": np.int64}.get(dtype.kind)
        return values if wide is None or dtype == wide else values.astype(wide)
    if dtype.kind in "iufb" and not values.hasnans:
        return values.astype({"b": bool, "f": float}.get(dtype.kind, np.int64))
    if dtype.kind in "Mm":
        return values
    boxed = pd.Series(values.to_numpy(dtype=object, na_value=np.nan), dtype=object)
    numbers = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
    return boxed.astype(float) if pd.api.types.infer_dtype(boxed) in numbers else boxed
