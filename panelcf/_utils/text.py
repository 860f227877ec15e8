"""Write counts and the user's labels, for messages, tables and plots."""

import textwrap
from collections.abc import Iterable, Mapping
from itertools import islice

import numpy as np
import pandas as pd

# A longer list of True and False is written as the name of a variable.
_MAX_MASK_LENGTH = 20
_CALL_WIDTH = 72


def counted(number: int | np.integer, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def plain(value: object) -> str:
    """Write a label as the user would: 2004 for 2004.0, and a date without its midnight."""
    if isinstance(value, tuple):
        return f"({', '.join(map(quoted, value))})"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.strftime("%Y-%m-%d")
    if (
        isinstance(value, float | np.floating)
        and float(value).is_integer()
        and abs(float(value)) < 1e15
    ):
        return str(int(value))
    return str(value)


def quoted(value: object) -> str:
    """Write a label, in quotes if it is text."""
    return f'"{value}"' if isinstance(value, str) else plain(value)


def listed(values: Iterable[object], most: int = 3) -> str:
    """Format the first ``most`` labels, followed by "..." if there are more."""
    shown = [quoted(value) for value in islice(values, most + 1)]
    return ", ".join(shown[:most] + ["..."] * (len(shown) > most))


def words(label: object) -> str:
    """Format a label for a table or a legend: tuples without brackets, and NaN as "missing"."""
    if isinstance(label, tuple):
        return ", ".join(map(words, label))
    return "missing" if pd.isna(np.array([label], dtype=object)).all() else plain(label)


def level(alpha: float, digits: int = 4) -> str:
    """Return "95%" for 0.05."""
    return f"{100 * (1 - alpha):.{digits}g}%"


def span(periods: tuple[int, ...]) -> str:
    """Format sorted event times, as "1 to 4" if they are consecutive."""
    if len(periods) > 1 and periods[-1] - periods[0] + 1 == len(periods):
        return f"{periods[0]} to {periods[-1]}"
    return ", ".join(map(str, periods))


def as_literal(value: object) -> str:
    """Write a value so that it reads back without NumPy."""
    if isinstance(value, pd.DataFrame):
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series) and value.dtype.kind == "f" and value.index.dtype.kind == "O":
        value = value.to_dict()
    if isinstance(value, Mapping):
        items = ", ".join(f"{key!r}: {as_literal(one)}" for key, one in value.items())
        return f"{{{items}}}"
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple):
        if len(value) > _MAX_MASK_LENGTH and all(isinstance(one, bool) for one in value):
            return "mask"
        items = ", ".join(map(as_literal, value))
        return f"({items})" if isinstance(value, tuple) and len(value) > 1 else f"[{items}]"
    return repr(value)


def fect_call(formula: str, index: object, options: Mapping[str, object]) -> str:
    """Write a call of `fect`, broken between its arguments."""
    arguments = [repr(formula), "data", as_literal(index)]
    arguments += [f"{name}={as_literal(value)}" for name, value in options.items()]
    unbreakable = ", ".join(one.replace(" ", "\0") for one in arguments)
    return textwrap.fill(
        f"fect({unbreakable})",
        _CALL_WIDTH,
        subsequent_indent=" " * len("fect("),
        break_long_words=False,
        break_on_hyphens=False,
    ).replace("\0", " ")
