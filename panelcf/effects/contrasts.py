"""Read linear restrictions as statsmodels does, and labelled ones by their labels."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelcf._text import listed, plain
from panelcf._types import Floats
from panelcf.errors import PanelError


def read_restrictions(spec: Any, index: pd.Index) -> tuple[Floats, Floats]:
    """Return ``R`` and ``q`` of the restrictions ``R @ estimates = q``."""
    from patsy import DesignInfo

    names = [plain(label) for label in index]
    # A bare number is a constant, so a label that reads as one is known only in backticks.
    known = [f"`{name}`" if _is_number(name) else name for name in names]
    given = _by_label(spec, index, names)
    if isinstance(given, Mapping):
        given = [f"{_key(key, names)} = {value}" for key, value in given.items()]
    if isinstance(given, list) and given and all(isinstance(one, str) for one in given):
        given = ",".join(given)
    if isinstance(given, str):
        given = re.sub(r"`([^`]*)`", lambda m: m[0] if m[0] in known else m[1], given)
    try:
        parsed = DesignInfo(known).linear_constraint(given)
        matrix, target = np.asarray(parsed.coefs, float), np.asarray(parsed.constants, float)
    except Exception as error:
        raise PanelError(
            f"Cannot read the restriction {spec!r} ({str(error).splitlines()[0]}). The "
            f"estimates are {listed(names, 8)}; put a label that is a number in backticks."
        ) from None
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise PanelError("The restrictions hold a missing or infinite number.")
    if not matrix.any(axis=1).all():
        raise PanelError(
            f"The restriction {spec!r} involves no estimate. Put labels that are numbers in "
            'backticks, as in "`1` = `2`".'
        )
    return matrix, target.ravel()


def _is_number(name: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", name, re.IGNORECASE) is not None


def _key(key: object, names: list[str]) -> str:
    """Write a dict's key: a label, a position if no label is that number, or an expression."""
    if plain(key) in names:
        return f"`{plain(key)}`"
    if isinstance(key, int | np.integer) and not any(map(_is_number, names)):
        return f"`{names[key]}`" if 0 <= key < len(names) else f"position {key}"
    return str(key)


def _by_label(spec: Any, index: pd.Index, names: list[str]) -> Any:
    """Put the columns of a pandas contrast in the estimates' order; absent labels weigh nothing."""
    if isinstance(spec, tuple) and len(spec) == 2:
        matrix, target = spec
        if isinstance(matrix, pd.DataFrame) and isinstance(target, pd.Series):
            rows = matrix.index
            if rows.is_unique and len(rows) == len(target) and rows.isin(target.index).all():
                target = target[rows]
        matrix = np.atleast_2d(_by_label(matrix, index, names))
        return matrix, np.full(len(matrix), target) if np.ndim(target) == 0 else np.asarray(target)
    if not isinstance(spec, pd.Series | pd.DataFrame):
        return spec
    frame = spec.to_frame().T if isinstance(spec, pd.Series) else spec
    at = pd.Index(names).get_indexer(pd.Index([plain(label) for label in frame.columns]))
    if (at < 0).any():
        if frame.columns.equals(pd.RangeIndex(len(index))):  # never labelled
            return frame.to_numpy()
        raise PanelError(
            f"The contrast has the labels {listed(frame.columns[at < 0])}, which are not among the "
            f"estimates: {listed(names, 8)}."
        )
    if len(set(at.tolist())) < len(at):
        raise PanelError("The contrast repeats a label. Give each estimate one weight.")
    matrix = np.zeros((len(frame), len(index)), dtype=object)
    matrix[:, at] = frame.to_numpy()
    return matrix
