"""Read Stata and SPSS files. Labelled columns keep their numbers."""

import io
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelcf.errors import PanelError
from panelcf.reading.optional import require
from panelcf.reading.periods import order_periods
from panelcf.reading.read_options import ReadOptions

_STATA_DATE = re.compile(r"%-?(?:t([cCdwmqh])|d)")
_STATA_EPOCH = np.datetime64("1960-01-01")
_SPSS_EPOCH = np.datetime64("1582-10-14")


def read_stata(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read the bytes of a .dta file."""
    if data[0] == 110 and pd.__version__.startswith("2."):
        data = _as_format_111(data)
    reader: Any = pd.read_stata(
        io.BytesIO(data), convert_dates=False, convert_categoricals=False, iterator=True
    )
    with warnings.catch_warnings():
        # Text that Stata left in a Windows code page is read as Latin-1.
        warnings.simplefilter("ignore", UnicodeWarning)
        with reader:
            frame = reader.read()
            # pandas has no public view of the formats, and its own conversion makes dates of years.
            formats, label_names = reader._fmtlist, reader._lbllist  # noqa: SLF001
            label_sets = reader.value_labels()
    for name, label_name in zip(frame.columns, label_names, strict=True):
        if label_name in label_sets:
            frame[name] = _undo_alphabetical_codes(frame[name], label_sets[label_name])
    for name, display in zip(frame.columns, formats, strict=True):
        date = _STATA_DATE.match(display)
        if date and frame[name].dtype.kind in "iuf":
            frame[name] = _stata_dates(frame[name], date[1] or "d")
    return _blank_to_missing(frame)


def _as_format_111(data: bytes) -> bytes:
    """pandas 2 lacks format 110, which R's write.dta writes. Only its type codes differ."""
    end = 109 + int.from_bytes(data[4:6], "big" if data[1] == 1 else "little")
    numeric = dict(zip(b"bilfd", range(251, 256), strict=True))
    types = bytes(numeric.get(code, code - 127) for code in data[109:end])
    return bytes([111]) + data[1:109] + types + data[end:]


def _stata_dates(values: pd.Series, unit: str) -> Any:
    """Convert counts of `unit` since 1960."""
    missing = values.isna().to_numpy()
    counts = np.floor(values.fillna(0).to_numpy(dtype=float)).astype(np.int64)
    if unit in "mq":
        ordinals = counts - 10 * (12 if unit == "m" else 4)
        ordinals[missing] = np.iinfo(np.int64).min
        periods: Any = pd.arrays.PeriodArray
        return periods(ordinals, dtype=pd.PeriodDtype(unit.upper()))
    if unit in "cC":
        dates = _STATA_EPOCH + counts.astype("timedelta64[ms]")
    elif unit == "h":
        dates = (6 * counts - 120).astype("datetime64[M]").astype("datetime64[s]")
    elif unit == "w":
        years = (counts // 52 - 10).astype("datetime64[Y]").astype("datetime64[s]")
        dates = years + (counts % 52 * 7).astype("timedelta64[D]")
    else:
        dates = (_STATA_EPOCH + counts.astype("timedelta64[D]")).astype("datetime64[s]")
    dates[missing] = np.datetime64("NaT")
    return dates


def read_spss(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read the bytes of a .sav or .zsav file. User-defined missing values become NaN."""
    pyreadstat = require("pyreadstat", "SPSS files")
    frame, meta = pyreadstat.read_sav(
        io.BytesIO(data), encoding=options.encoding, dates_as_pandas_datetime=True
    )
    for name, labels in meta.variable_value_labels.items():
        frame[name] = _undo_alphabetical_codes(frame[name], labels)
    for name, display in meta.original_variable_types.items():
        if display.startswith(("QYR", "MOYR", "WKYR")) and frame[name].dtype.kind == "f":
            frame[name] = _SPSS_EPOCH + frame[name].to_numpy().astype("timedelta64[s]")
    return _blank_to_missing(frame)


def _undo_alphabetical_codes(codes: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Restore periods that `encode` or AUTORECODE numbered as 2001m1, 2001m10, 2001m11, 2001m2.

    Any other labelled column is returned as it is.
    """
    if codes.dtype.kind not in "iuf":
        return codes
    used = sorted(codes.dropna().unique().tolist())
    texts = [labels.get(code, "") for code in used]
    if len(used) < 3 or not all(texts) or texts != sorted(texts):
        return codes
    try:
        periods = order_periods(pd.Series(texts))
    except PanelError:
        return codes
    ranks = periods.codes[periods.codes >= 0]
    if (np.diff(ranks) > 0).all() or len(periods.labels) < len(ranks):
        return codes
    recoded = codes.map(dict(zip(used, periods.codes, strict=True))).fillna(-1).astype(int)
    return pd.Series(pd.Categorical.from_codes(recoded, periods.labels, ordered=True))


def _blank_to_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """Both programs write a missing string as an empty one."""
    for name in frame.columns:
        if pd.api.types.is_string_dtype(frame[name].dtype):
            frame[name] = frame[name].mask(frame[name] == "")
    return frame
