"""Read data frames from R's .rds and .rda files."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelcf.errors import PanelError
from panelcf.reading.numerals import fits_float
from panelcf.reading.optional import require
from panelcf.reading.read_options import ReadOptions, choose

_Attributes = Mapping[str, Any]


def read_r(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read one data frame from the decompressed bytes of an R file."""
    rdata = require("rdata", "R files")
    constructors = {
        "data.frame": _frame,
        "factor": _factor,
        "ordered": _factor,
        "Date": _date,
        "POSIXct": _datetime,
        "integer64": _integer64,
    }
    is_workspace = data.startswith(b"RD")
    with warnings.catch_warnings():
        # rdata warns of each class that it passes over, such as tibble and haven_labelled.
        warnings.simplefilter("ignore", UserWarning)
        parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
        content = rdata.conversion.convert(
            parsed,
            constructors,
            default_encoding=options.encoding or parsed.extra.encoding or "utf-8",
        )
    objects = content if isinstance(content, dict) else {options.table or "": content}
    frames = {str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}
    if not frames:
        raise PanelError(
            "The file holds no data frame. In R, save one with saveRDS(as.data.frame(x), path)."
        )
    return frames[choose(list(frames), options.table, "table")]


def _frame(columns: Any, attributes: _Attributes) -> pd.DataFrame:
    if not isinstance(columns, dict):
        return pd.DataFrame()
    names = pd.Index(attributes["names"])
    if names.has_duplicates:
        raise PanelError(
            f'A data frame has several columns called "{names[names.duplicated()][0]}". '
            "Rename them in R, for instance with make.unique()."
        )
    parts = {}
    for name, values in columns.items():
        if isinstance(values, pd.DataFrame):
            parts.update({f"{name}.{inner}": values[inner] for inner in values.columns})
        elif getattr(values, "ndim", 1) == 2:
            # scale() and poly() leave matrices in a data frame.
            matrix = np.asanyarray(values)
            for at in range(matrix.shape[1]):
                label = str(name) if matrix.shape[1] == 1 else f"{name}.{at + 1}"
                parts[label] = _column(str(name), matrix[:, at])
        else:
            parts[str(name)] = _column(str(name), values)
    return pd.DataFrame(parts)


def _column(name: str, values: Any) -> Any:
    if isinstance(values, list | dict):
        return pd.Series(
            list(values.values() if isinstance(values, dict) else values), dtype=object
        )
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if np.ma.is_masked(values):
        return _floats(values)
    array = np.asarray(values)
    if array.dtype.kind == "f":
        return _floats(array)
    if array.dtype.kind not in "OUS":
        return array
    texts = array.tolist()
    if any(isinstance(text, bytes) for text in texts):
        raise PanelError(
            f'The text in column "{name}" is not UTF-8. Name its encoding, as in '
            'read_panel(path, encoding="cp1252").'
        )
    return pd.Series([np.nan if text is None else text for text in texts])


def _floats(values: Any) -> Any:
    numbers = np.array(np.ma.getdata(values), dtype=float)
    # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
    numbers[np.isnan(numbers) | np.ma.getmaskarray(values)] = np.nan
    return numbers


def _factor(codes: Any, attributes: _Attributes) -> Any:
    levels = pd.Series(_column("levels", attributes["levels"]))
    positions = np.nan_to_num(_floats(codes)).astype(np.intp) - 1
    return pd.Categorical(
        levels.array.take(positions, allow_fill=True),
        categories=levels.dropna().unique(),
        ordered="ordered" in attributes["class"],
    )


def _since_1970(counts: Any, unit: str) -> Any:
    known = np.isfinite(counts)
    dates = np.where(known, counts, 0).astype(np.int64).astype(f"datetime64[{unit}]")
    dates[~known] = np.datetime64("NaT")
    return dates


def _date(days: Any, attributes: _Attributes) -> Any:
    return _since_1970(np.floor(_floats(days)) * 86400, "s")


def _datetime(seconds: Any, attributes: _Attributes) -> Any:
    times = pd.DatetimeIndex(_since_1970(np.round(_floats(seconds) * 1e6), "us"))
    zone = str(attributes.get("tzone", [""])[0])
    if zone in ("", "UTC", "GMT"):
        return times.array
    return times.tz_localize("UTC").tz_convert(zone).array


def _integer64(doubles: Any, attributes: _Attributes) -> Any:
    """bit64 keeps each integer in the bits of a double."""
    integers = np.ascontiguousarray(doubles, dtype=np.float64).view(np.int64)
    missing = integers == np.iinfo(np.int64).min
    if not missing.any():
        return integers
    if fits_float(integers[~missing]):
        return np.where(missing, np.nan, integers)
    return pd.arrays.IntegerArray(integers, missing)
