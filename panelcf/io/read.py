"""Read a data file by its format, or turn any supported table into a pandas DataFrame."""

import difflib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelcf.errors import PanelError, PanelWarning
from panelcf.io.arrow import (
    convert_arrow_dtypes,
    from_arrow,
    from_polars,
    read_feather,
    read_parquet,
)
from panelcf.io.common import ReadOptions, import_optional
from panelcf.io.compression import unpack
from panelcf.io.delimited import read_delimited
from panelcf.io.excel import read_spreadsheet
from panelcf.io.r_data import read_r
from panelcf.io.size_checks import MEMORY_ADVICE
from panelcf.io.spss_sas import read_sas, read_spss, read_transport
from panelcf.io.stata import read_stata


class _Format(NamedTuple):
    """A file format: its name in messages, its reader, its first bytes and its options."""

    kind: str
    read: Callable[[bytes, ReadOptions], pd.DataFrame]
    signature: bytes
    options: tuple[str, ...] = ()


# The first bytes decide, because exports often carry the wrong extension.
_FORMATS = (
    _Format("a Stata file", read_stata, rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", ("encoding",)),
    _Format("a Parquet file", read_parquet, rb"PAR1[\x00-\x1f]"),
    _Format("a Feather file", read_feather, rb"ARROW1\x00"),
    _Format("an SPSS file", read_spss, rb"\$FL[23]", ("encoding",)),
    _Format("a SAS file", read_sas, rb"\x00{12}\xc2\xea\x81\x60", ("encoding",)),
    _Format(
        "a SAS transport file", read_transport, rb"HEADER RECORD\*{7}LIB", ("table", "encoding")
    ),
    _Format(
        "an R file",
        read_r,
        rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]\x00|A\r?\n[23]\r?\n",
        ("table", "encoding"),
    ),
    _Format(
        "a workbook",
        read_spreadsheet,
        rb"PK\x03\x04|\xd0\xcf\x11\xe0",
        ("sheet", "decimal", "header_row"),
    ),
    _Format("a text file", read_delimited, b"", ("encoding", "separator", "decimal", "header_row")),
)
_BINARY_SUFFIXES = {
    ".dta",
    ".xlsx",
    ".xlsm",
    ".ods",
    ".parquet",
    ".rds",
    ".rda",
    ".rdata",
    ".sav",
    ".zsav",
    ".sas7bdat",
    ".xpt",
}
_UNSUPPORTED_SUFFIXES = {".json", ".jsonl", ".html", ".xml", ".pkl", ".tar"}
_UNSUPPORTED_SIGNATURES = {
    "HTML or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b",
    "a tar archive": rb"(?s).{257}ustar[\x00 ]",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "in SAS's CPORT format": rb"\*\*COMPRESSED\*\*|LIB CONTROL",
    "in the first version of Feather": rb"FEA1\x00",
}
_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)


def read_panel(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read a local data file into a DataFrame.

    Delimited text, Stata, Excel, Parquet, Feather, R, SAS and SPSS files are recognised by their
    content, also inside gzip, bzip2, xz, Zstandard or zip. The options are needed only if a file is
    ambiguous, and the error then names the option to give.

    Parameters
    ----------
    path : str or path-like
        The file to read.
    sheet : str, optional
        The sheet to read, if a workbook has several tables.
    table : str, optional
        The data set to read, if an R file, a SAS transport file or a zip archive has several.
    encoding : str, optional
        The encoding of a text, Stata, R, SAS or SPSS file, such as ``"cp1251"``.
    separator : str, optional
        The character between the fields of a text file. ``" "`` means one or more spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other character is then read as the thousands separator.
    header_row : int, optional
        The line or sheet row that holds the column names, counting from 1.

    Returns
    -------
    DataFrame
        The table, with 64-bit numbers. Stata and SPSS columns with value labels hold their numeric
        codes. Identifiers with leading zeros are read as text, and so are those such as 1.1 and
        1.10 that would be equal as numbers.

    Raises
    ------
    PanelError
        If the file is missing, damaged, ambiguous or too large for memory, or if the package that
        reads it is not installed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import panelcf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "castle.dta")
    ...     panelcf.datasets.load("castle").to_stata(path, write_index=False)
    ...     data = panelcf.read_panel(path)
    >>> len(data)
    550
    """
    options = ReadOptions(
        sheet=sheet,
        table=table,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header_row=header_row,
    )
    file = _locate(path)
    kind = "a compressed file"
    try:
        data, options = unpack(file, options)
        file_format = next(
            file_format for file_format in _FORMATS if re.match(file_format.signature, data)
        )
        kind = file_format.kind
        if file_format.read is read_delimited:
            _refuse_unsupported_formats(file, data)
        options.allow_only(file_format.options, kind)
        return _widen_to_64_bits(file_format.read(data, options))
    except PanelError as error:
        raise PanelError(f"{file.name}: {error}") from error.__cause__
    except PermissionError as error:
        raise PanelError(
            f"{file.name}: Permission to read the file was denied. If another program has it "
            "open, close it there."
        ) from error
    except MemoryError:
        raise PanelError(
            f"{file.name}: The data do not fit in the memory that is left. {MEMORY_ADVICE}"
        ) from None
    except PanelWarning:
        raise
    except BaseException as error:
        # The libraries' exceptions have no common base, and a panic in Rust is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise PanelError(
            f"{file.name}: The file cannot be read as {kind} ({error}). "
            "If the program that wrote it can open it, save it from there as CSV. If not, it may "
            "have been cut short; copy or download it again."
        ) from error


def _locate(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise PanelError(f"path must be the path of a file, not {type(path).__name__}.")
    name = os.fsdecode(path)
    if _URL.match(name):
        raise PanelError(f'"{name}" is a URL. Download the file and give its local path.')
    file = Path(os.path.expanduser(name))
    if os.path.isdir(file):
        raise PanelError(f'"{name}" is a folder. Give the path of one data file.')
    if not os.path.exists(file):
        try:
            nearest = difflib.get_close_matches(file.name, os.listdir(file.parent), n=1)
        except (OSError, ValueError):
            nearest = []
        hint = f'Did you mean "{nearest[0]}"?' if nearest else "Check the path."
        raise PanelError(f'There is no file "{os.path.abspath(file)[:300]}". {hint}')
    return file


def _refuse_unsupported_formats(file: Path, data: bytes) -> None:
    for kind, signature in _UNSUPPORTED_SIGNATURES.items():
        if re.match(signature, data):
            raise PanelError(
                f"The content is {kind}, which is not supported. Open it in a program that reads "
                "it, and save the table as CSV."
            )
    suffix = file.suffix.lower()
    if suffix in _BINARY_SUFFIXES:
        raise PanelError(
            f"The content is not that of a {suffix} file. Save or download it again, "
            "or rename it to .csv if it is text."
        )
    if suffix in _UNSUPPORTED_SUFFIXES:
        raise PanelError(
            f"{suffix} files are not supported. Read it with pandas and pass the DataFrame, or "
            "save it as CSV, Stata, Excel, Parquet, R or SPSS."
        )


def _widen_to_64_bits(frame: pd.DataFrame) -> pd.DataFrame:
    """Widen narrow numbers: Stata's byte and int would overflow in a term such as I(age**2)."""
    for at, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize < 8:
            wide = np.float64 if dtype.kind == "f" else np.int64
            frame.isetitem(at, frame.iloc[:, at].to_numpy().astype(wide))
    return frame


def as_frame(data: object) -> pd.DataFrame:
    """Return a pandas, polars or pyarrow table, or the file at a path, as a pandas DataFrame.

    A pandas DataFrame may be returned itself, so the caller must not modify the result.
    """
    if isinstance(data, pd.DataFrame):
        return convert_arrow_dtypes(data)
    if isinstance(data, str | os.PathLike):
        return read_panel(data)
    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(data, arrow.Table | arrow.RecordBatch):
        return from_arrow(arrow.table(data))

    import narwhals as nw

    native: Any = data
    try:
        table = nw.from_native(native, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise PanelError(f"A column name occurs twice. Rename or drop one. {error}") from None
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame):
        raise PanelError(
            "data must be a pandas, polars or pyarrow table, or the path of a file, not "
            f"{type(data).__name__}. Put it in a pandas.DataFrame with one row per unit and period."
        )
    if table.implementation.is_polars():
        import_optional("pyarrow", "polars tables")
        return from_polars(table.to_native())
    if table.implementation.is_pyarrow():
        return from_arrow(table.to_arrow())
    return convert_arrow_dtypes(table.to_pandas())
