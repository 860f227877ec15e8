"""Convert polars and pyarrow tables, and read the files that pyarrow writes."""

import io
from typing import Any

import numpy as np
import pandas as pd

from panelcf.reading.numerals import fits_float
from panelcf.reading.optional import require
from panelcf.reading.read_options import ReadOptions


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read the bytes of a Parquet file."""
    parquet = require("pyarrow.parquet", "Parquet files")
    return _from_pyarrow(parquet.ParquetFile(io.BytesIO(data)).read())


def read_feather(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read the bytes of a Feather file."""
    ipc = require("pyarrow.ipc", "Feather files")
    return _from_pyarrow(ipc.open_file(data).read_all())


def _from_pyarrow(table: Any) -> pd.DataFrame:
    import narwhals as nw

    return to_pandas(nw.from_native(table, eager_only=True))


def to_pandas(table: Any) -> pd.DataFrame:
    """Convert a narwhals frame, leaving no number as a Python object.

    A formula would take a column of objects for categories.
    """
    import narwhals as nw

    frame: pd.DataFrame = table.to_pandas()
    for name, dtype in table.schema.items():
        if name not in frame.columns:
            continue
        column = frame[name]
        if dtype == nw.Boolean and column.dtype == object:
            frame[name] = column.astype(float)
        elif dtype == nw.Date and column.dtype == object:
            frame[name] = np.array(table[name].to_list(), dtype="datetime64[s]")
        elif dtype == nw.Decimal or (dtype.is_integer() and column.dtype == float):
            numbers = column.astype(float)
            frame[name] = numbers
            if not fits_float(numbers.dropna().to_numpy()) or numbers.abs().max() == 2**53:
                _restore_long_ids(frame, name, table[name].to_list())
    return frame


def _restore_long_ids(frame: pd.DataFrame, name: str, values: list[Any]) -> None:
    """Floats would merge neighbouring ids of more than 15 digits."""
    if all(value is None or value == int(value) for value in values):
        frame[name] = pd.array([None if value is None else int(value) for value in values])
