"""Read Excel and OpenDocument workbooks, with calamine.

calamine holds a sheet as a full rectangle, and aborts the process if it cannot have the memory. It
also cannot read the merged cells of OpenDocument files. So the layout is scanned first.
"""

import datetime as dt
import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import IO, Any
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import pandas as pd

from panelcf.errors import PanelError
from panelcf.io.column_types import (
    MISSING_VALUE_MARKERS,
    Column,
    FileConventions,
    TextColumn,
    fits_float,
    is_ambiguous,
)
from panelcf.io.common import ReadOptions, choose_table, import_optional
from panelcf.io.header_footer import HEAD_ROWS, find_header, nonblank_cells, to_frame
from panelcf.io.size_checks import check_bytes, check_sheets

_MergedRange = tuple[tuple[int, int], tuple[int, int]]

# The memory that calamine takes per byte of XML, and per byte of an .xls or .xlsb workbook.
_MEMORY_PER_XML_BYTE, _MEMORY_PER_BINARY_BYTE = 2, 8
_FILLED_CELL = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>(?!</)""")
_TABLE = "urn:oasis:names:tc:opendocument:xmlns:table:1.0 "
_VALUE_TYPE = "urn:oasis:names:tc:opendocument:xmlns:office:1.0 value-type"
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")


def read_spreadsheet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read one sheet from the bytes of a workbook."""
    calamine = import_optional("python_calamine", "Excel files")
    layout = _WorkbookLayout(data)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except calamine.CalamineError as error:
        if isinstance(error, calamine.PasswordError) or _ENCRYPTED in data:
            raise PanelError("The workbook has a password. Save a copy without one.") from None
        raise

    def load(name: str) -> Any:
        layout.check_sheet(name)
        return book.get_sheet_by_name(name, load_merged_cells=not layout.is_open_document)

    worksheet = calamine.SheetTypeEnum.WorkSheet
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == worksheet]
    if options.sheet is None and len(names) > 1:
        names = [name for name in names if _holds_table(load(name))]
    sheet = load(choose_table(names, options.sheet, "sheet"))
    rows = sheet.to_python(skip_empty_area=False)

    head = [list(map(_as_text, row)) for row in rows[: HEAD_ROWS + (options.header_row or 0)]]
    at = find_header(head, range(1, len(head) + 1), options.header_row)
    if at + 1 == len(rows):
        raise PanelError("The sheet has column names but no rows of data. Choose another sheet.")
    # A unit's name merged down its rows is stored in the first of them only.
    for (top, left), (bottom, _) in layout.merged_ranges(sheet):
        if top > at and left < len(head[at]):
            _fill_down(rows, top, bottom, left)

    columns = [_column(cells) for cells in zip(*rows[at + 1 :], strict=True)]
    lines = np.arange(at + 2, len(rows) + 1)
    frame = to_frame(head[at], columns, lines, FileConventions(decimal=options.decimal))
    for position in range(frame.shape[1]):
        values = frame.iloc[:, position].to_numpy()
        # A sheet stores years and ids as floats.
        if values.dtype.kind == "f" and fits_float(values) and (values % 1 == 0).all():
            frame.isetitem(position, values.astype(np.int64))
    return frame


def _fill_down(rows: list[list[Any]], top: int, bottom: int, column: int) -> None:
    """No value is overwritten, since pandas writes .ods ranges that run on into the next."""
    for at in range(top + 1, min(bottom + 1, len(rows))):
        if rows[at][column] not in ("", rows[top][column]):
            break
        if any(cell != "" for cell in rows[at]):
            rows[at][column] = rows[top][column]


def _holds_table(sheet: Any) -> bool:
    """Whether a sheet is more than a cover or a page of notes."""
    rows = sheet.to_python(nrows=HEAD_ROWS) if sheet.height else []
    return sum(len(nonblank_cells(list(map(str, row)))) > 2 for row in rows) > 1


def _column(cells: Sequence[Any]) -> Column:
    """Keep the sheet's own numbers and dates; anything mixed is examined as text."""
    values = [
        None if isinstance(c, str) and c.strip() in MISSING_VALUE_MARKERS else c for c in cells
    ]
    kinds = set(map(type, values)) - {type(None)}
    if kinds and kinds <= {int, float}:
        return np.array(values, dtype=float)
    if kinds and kinds <= {dt.date, dt.datetime}:
        return np.array(values, dtype="datetime64[us]")
    return TextColumn.from_cells(np.array(list(map(_as_text, cells)), dtype=object))


def _as_text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    # A fourth decimal shows that the point in 1.234 does not mark thousands.
    return text + "0" if is_ambiguous(text) else text


class _WorkbookLayout:
    """The sizes and merged cells of a workbook, which is refused if it is too large to open."""

    def __init__(self, data: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        self._sheet_files: dict[str, zipfile.ZipInfo] = {}
        self._sheets: dict[str, _SheetLayout] = {}
        if self._archive is None:
            check_bytes(_MEMORY_PER_BINARY_BYTE * len(data))
            return
        members = {info.filename.lower(): info for info in self._archive.infolist()}
        # Excel's sheets are loaded one by one, and everything else at once.
        shared = (
            info.file_size
            for name, info in members.items()
            if name.endswith((".xml", ".bin", ".rels")) and not re.search("worksheets/|pivot", name)
        )
        check_bytes(_MEMORY_PER_XML_BYTE * sum(shared))
        if "content.xml" in members:
            with self._archive.open(members["content.xml"]) as stream:
                self._sheets = _OpenDocumentScanner(stream).sheets
            check_sheets({name: (one.height, one.width) for name, one in self._sheets.items()})
        elif "xl/workbook.xml" in members:
            self._sheet_files = _find_sheet_files(self._archive, members)
        else:
            check_bytes(_MEMORY_PER_BINARY_BYTE * sum(info.file_size for info in members.values()))

    @property
    def is_open_document(self) -> bool:
        return bool(self._sheets)

    def check_sheet(self, name: str) -> None:
        """Refuse an Excel sheet that is too large to load."""
        if self._archive is not None and (part := self._sheet_files.get(name)):
            xml_memory = _MEMORY_PER_XML_BYTE * part.file_size
            check_bytes(xml_memory)  # before the scan, which is slow on a large sheet
            with self._archive.open(part) as stream:
                check_sheets({name: _extent(stream)}, extra_bytes=xml_memory)

    def merged_ranges(self, sheet: Any) -> list[_MergedRange]:
        """The first and last (row, column) of each merged range of one of calamine's sheets."""
        if not self.is_open_document:
            return list(sheet.merged_cell_ranges)
        return self._sheets[sheet.name].merged_ranges if sheet.name in self._sheets else []


def _find_sheet_files(
    archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo]
) -> dict[str, zipfile.ZipInfo]:
    """Return the member of the archive that holds each sheet of an .xlsx workbook."""
    book, links = (
        ElementTree.fromstring(archive.read(members[name]).lstrip())
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
    parts = {}
    for sheet in book.iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        target = "xl/" + targets.get(link, "").lstrip("/").removeprefix("xl/")
        if target in members:
            parts[sheet.get("name", "")] = members[target]
    return parts


def _extent(stream: IO[bytes]) -> tuple[int, int]:
    """The last row and column with a value. The size that a sheet declares is often wrong."""
    height, names, rest = 0, {b""}, b""
    while chunk := stream.read(2**20):
        if cells := _FILLED_CELL.findall(rest + chunk):
            letters, rows = zip(*cells, strict=True)
            height = max(height, *map(int, set(rows)))
            names.update(letters)
        rest = chunk[-500:]
    last = max(names, key=lambda name: (len(name), name))
    return height, sum((letter - 64) * 26**at for at, letter in enumerate(reversed(last)))


@dataclass
class _SheetLayout:
    height: int = 0
    width: int = 0
    merged_ranges: list[_MergedRange] = field(default_factory=list)


class _OpenDocumentScanner:
    """Finds each sheet's layout in one pass. One XML element may stand for many rows or columns."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.sheets: dict[str, _SheetLayout] = {}
        self._sheet = _SheetLayout()
        self._row = self._next_row = self._column = 0
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = self._start
        parser.ParseFile(stream)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag, sheet = tag.removeprefix(_TABLE), self._sheet
        if tag in ("table-cell", "covered-table-cell"):
            left = self._column
            self._column += int(attributes.get(_TABLE + "number-columns-repeated", 1))
            if _VALUE_TYPE in attributes:
                sheet.height, sheet.width = self._next_row, max(sheet.width, self._column)
                if (span := int(attributes.get(_TABLE + "number-rows-spanned", 1))) > 1:
                    sheet.merged_ranges += [
                        ((self._row, at), (self._row + span - 1, at))
                        for at in range(left, min(self._column, 2**14))
                    ]
        elif tag == "table-row":
            self._row, self._column = self._next_row, 0
            self._next_row += int(attributes.get(_TABLE + "number-rows-repeated", 1))
        elif tag == "table":
            self._sheet, self._next_row = _SheetLayout(), 0
            self.sheets.setdefault(attributes.get(_TABLE + "name", ""), self._sheet)
