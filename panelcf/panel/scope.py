"""Evaluate the pieces of a formula on the user's table."""

import builtins
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from panelcf._arguments import whole
from panelcf._types import Ints
from panelcf.errors import PanelError
from panelcf.panel.code import COMPARE, hoist, hoist_comparisons, read, route_comparisons
from panelcf.panel.comparisons import Comparisons
from panelcf.panel.formula import is_column, python_for
from panelcf.panel.table import Table


class Scope:
    """The columns, the caller's variables and the formula functions, in that order of priority."""

    def __init__(self, table: Table, context: Mapping[str, Any], unit: Ints, period: Ints) -> None:
        self.table, self.unit, self.period = table, unit, period
        self._own_lag = not callable(context.get("lag"))
        self.context = LayeredMapping({"lag": self._lag} if self._own_lag else {}, context)
        #: Columns that stand in for the table's.
        self.replaced: dict[Hashable, pd.Series] = {}
        #: What each piece of code made of the missing dates that it compared with time.
        self.dated: dict[str, Comparisons] = {}
        #: Pieces of code, evaluated on every row: each one's text and values, by its stand-in.
        self._hoisted: dict[str, tuple[str, pd.Series]] = {}

    def column(self, name: str) -> pd.Series:
        """Return a column in the types that NumPy functions accept."""
        if name in self._hoisted:
            return self._hoisted[name][1]
        label = self.table.label(name)
        return self.replaced[label] if label in self.replaced else _usable(self.table.column(name))

    def evaluate(self, factor: Factor) -> pd.Series:
        """Return one value per row."""
        return self._settle(hoist(factor, self._store, self._own_lag))

    def prepare(self, factor: Factor) -> Factor:
        """Return a factor that formulaic can evaluate on any subset of the rows that it can use."""
        return hoist_comparisons(hoist(factor, self._store, self._own_lag), self._store)

    def as_written(self, text: str) -> str:
        """Put the user's code back in the text of prepared factors."""
        for key, (code, _) in self._hoisted.items():
            text = text.replace(key, code)
        return text

    def inputs(self, factors: Iterable[Factor]) -> pd.DataFrame:
        """Return the columns that prepared factors use, on the rows where they can be evaluated."""
        columns, complete = {}, np.ones(len(self.unit), dtype=bool)
        for factor in factors:
            reading = read(factor)
            for name in reading.names:
                known = name in self.context or name in TRANSFORMS
                known = known or (hasattr(builtins, name) and not is_column(factor))
                if name in self._hoisted or name in self.table or not known:
                    columns[name] = self.column(name)
                    if reading.learns:
                        complete &= columns[name].notna().to_numpy()
                elif is_column(factor):
                    columns[name] = self._from_caller(name)
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(complete)), copy=False)
        return frame if complete.all() else frame[complete]

    def _store(self, text: str, ready: bool) -> str:
        piece = Factor(text, eval_method="python")
        values = self._settle(piece) if ready else self.evaluate(piece)
        key = f"_hoisted_{len(self._hoisted)}_"
        self._hoisted[key] = self.as_written(text), values
        return key

    def _settle(self, factor: Factor) -> pd.Series:
        """Evaluate a hoisted factor; missing where a comparison with a missing value decides it."""
        if is_column(factor) and factor.expr in self.table:
            return self.column(factor.expr)
        inputs, written = self.inputs([factor]), self.as_written(factor.expr)
        if is_column(factor):
            return inputs[str(factor.expr)]
        compare = Comparisons(self.unit, self.period)
        run = partial(self._run, route_comparisons(factor).expr, written, inputs, compare)
        values, unknown = compare.settle(run)
        if compare.undated.any():
            self.dated[written] = compare
        return _usable(values.mask(unknown)) if unknown.any() else values

    def _run(
        self, code: str, written: str, inputs: pd.DataFrame, compare: Comparisons
    ) -> pd.Series:
        data = LayeredMapping(dict(inputs.items()), name="data")
        environment = LayeredMapping(data, {COMPARE: compare}, self.context, TRANSFORMS)
        try:
            with np.errstate(all="ignore"):
                values = stateful_eval(code, environment, {}, {}, None)
        except PanelError:
            raise
        except Exception as error:
            raise PanelError(
                f'Cannot evaluate "{written}": {type(error).__name__}: {error}{python_for(error)}'
            ) from error
        values = values.__wrapped__ if isinstance(values, FactorValues) else values
        if isinstance(values, dict) or np.shape(values) != (len(inputs),):
            raise PanelError(f'"{written}" must give one value for each row of the data.')
        if not (isinstance(values, pd.Series) and values.index.isin(inputs.index).all()):
            values = pd.Series(np.asarray(values), index=inputs.index)
        return _usable(values.reindex(pd.RangeIndex(len(self.unit))))

    def _from_caller(self, name: str) -> pd.Series:
        values = self.context.get(name)
        if not isinstance(values, np.ndarray | pd.Series) or values.shape != self.unit.shape:
            return self.column(name)  # raises, naming the nearest column
        if isinstance(values, pd.Series) and not values.index.equals(self.table.frame.index):
            raise PanelError(
                f'"{name}" is not a column but a Series whose index differs from the data\'s. '
                "Add it to the data as a column."
            )
        return _usable(pd.Series(values).reset_index(drop=True))

    def _lag(self, values: pd.Series, k: int = 1) -> pd.Series:
        """Return each row's value ``k`` periods earlier in the same unit."""
        offset = whole("The k of lag(x, k)", k)
        unit, period = self.unit[values.index], self.period[values.index]
        span = int(self.period.max()) + 1 + abs(offset)
        placed = (unit >= 0) & (period >= 0)
        cell = unit.astype(np.int64) * span + period
        earlier = values[placed].set_axis(cell[placed]).reindex(cell - offset)
        return earlier.set_axis(values.index)


def _usable(values: pd.Series) -> pd.Series:
    """Turn nullable, Arrow and boxed numbers into plain ones, so that missing is NaN."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        # Narrow types would overflow or lose digits in expressions such as I(year**2).
        wide = {"f": np.float64, "i": np.int64, "u": np.int64}.get(dtype.kind)
        return values if wide is None or dtype.itemsize == 8 else values.astype(wide)
    if dtype.kind in "iufb" and not values.hasnans:
        return values.astype({"b": bool, "f": float}.get(dtype.kind, np.int64))
    if dtype.kind in "Mm":
        return values
    boxed = pd.Series(values.to_numpy(dtype=object, na_value=np.nan), dtype=object)
    numbers = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
    return boxed.astype(float) if pd.api.types.infer_dtype(boxed) in numbers else boxed
