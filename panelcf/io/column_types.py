"""Infer the types of the columns of a text file or a sheet: missing values, numbers and ids.

A column of ids such as 1.1 and 1.10, which would be one number, is kept as text. Its frame records
the decimal mark, so that `as_numbers` can still convert it where a quantity is wanted.
"""

import re
import string
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panelcf._utils.arrays import Bools, Ints
from panelcf.errors import PanelError, warn

_SPREADSHEET_ERRORS = {"#N/A", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"}

# Missing in any column: nobody names a unit or a category like this.
MISSING_TEXT_MARKERS = frozenset(
    {"", ".", "..", "N/A", "n/a", "NaN", "nan", "NaT", "<NA>", "NULL", *_SPREADSHEET_ERRORS}
)

# Missing where a number, a period or a yes/no is expected. Elsewhere "NA" may be Namibia.
MISSING_VALUE_MARKERS = MISSING_TEXT_MARKERS.union(
    {"NA", "na", "n.a.", "N.A.", "NAN", "null", "None", "\\N", "...", ":"},
    (f".{letter}" for letter in string.ascii_lowercase),
)


_DIGIT_SEPARATORS = " '\u2019"
_LARGEST_EXACT = 2**53
_TO_PLAIN = {
    ".": str.maketrans("", "", "," + _DIGIT_SEPARATORS),
    ",": str.maketrans(",", ".", "." + _DIGIT_SEPARATORS),
}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_INTEGER = re.compile(r"[+-]?\d+")
_PADDED = re.compile(r"0\d+")
_CODE = re.compile(r"[A-Z]{2,5}|[A-Za-z]*[_ ]?\d+[A-Z]?")
_YES_NO = {"YES", "NO", "TRUE", "FALSE"}
_FORMATTED_NUMBER = re.compile(r"[-(<>]?[$€£¥]? ?-?\d[\d., ]*(?:[%$€£)*-]|\*+)?")
_TYPOGRAPHIC = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys((0xA0, 0x2009, 0x202F), ord(" ")),
    **dict.fromkeys((0x2212, 0x2013), ord("-")),
}
#: The key in a frame's ``attrs`` that gives the decimal mark of each numeric column kept as text.
_DECIMAL_MARKS_KEY = "panelcf.decimal_marks"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    point, mark = re.escape(decimal), re.escape(group)
    grouped = rf"[1-9]\d{{0,2}}(?:[{mark}{_DIGIT_SEPARATORS}]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"
    body = rf"(?:\d+|{grouped}|{lakhs})(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[+-]?(?:(?:{body})(?:e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def is_number(text: str, decimal: str | None = None) -> bool:
    """Whether `text` is a number under this decimal mark, or under either."""
    return any(_NUMBER_PATTERNS[mark].fullmatch(text) for mark in decimal or ".,")


def is_ambiguous(text: str) -> bool:
    """Whether the number's one mark may stand for decimals or for thousands, as in 1,234."""
    return _AMBIGUOUS.fullmatch(text) is not None


def decimal_marks(texts: Sequence[str]) -> set[str]:
    """The decimal marks under which every one of `texts` is a number."""
    return {
        mark for mark, pattern in _NUMBER_PATTERNS.items() if all(map(pattern.fullmatch, texts))
    }


def has_leading_zeros(texts: Sequence[str]) -> bool:
    """Whether some of `texts` are codes with leading zeros, such as 007."""
    return any(map(_PADDED.fullmatch, texts))


def to_numbers(texts: Sequence[str], decimal: str) -> NDArray[Any] | None:
    """Convert exactly. None means whole numbers too long for int64, which are ids."""
    table = _TO_PLAIN[decimal]
    plain = "\n".join(texts).translate(table).split("\n")
    if not all(map(_INTEGER.fullmatch, plain)):
        return np.array(list(map(float, plain)))
    try:
        return np.array(list(map(int, plain)), dtype=np.int64)
    except (OverflowError, ValueError):
        return None


def fits_float(integers: NDArray[Any]) -> bool:
    """Whether float64 keeps all these integers apart."""
    return bool(((integers >= -_LARGEST_EXACT) & (integers <= _LARGEST_EXACT)).all())


def _spellings_collide(texts: Sequence[str], numbers: NDArray[Any]) -> bool:
    """Whether two different texts are one number. Rounding writes both 0.0 and -0.0."""
    distinct = len(pd.unique(numbers))
    if distinct == len(numbers):
        return False
    pairs = zip(texts, numbers.tolist(), strict=True)
    return len({text if number else text.lstrip("-") for text, number in pairs}) > distinct


def may_be_ids(values: Any, position: int) -> bool:
    """Whether a numeric column may hold ids.

    Ids are the first column or have repeated values, and none is a negative fraction.
    """
    numbers = pd.Series(values).dropna().to_numpy(dtype=float)
    negative = numbers[numbers < 0]
    if (negative != np.floor(negative)).any():
        return False
    return position == 0 or 3 * len(pd.unique(numbers)) <= 2 * len(numbers)


def as_numbers(column: pd.Series, frame: pd.DataFrame) -> pd.Series:
    """Return a column of `frame` as numbers if it is text only because it may hold ids.

    Any other column is returned itself.
    """
    decimal = frame.attrs.get(_DECIMAL_MARKS_KEY, {}).get(column.name)
    if decimal is None or not pd.api.types.is_string_dtype(column.dtype):
        return column
    codes, distinct = pd.factorize(column)
    texts = distinct.tolist()
    # The user may have put something else under the same name.
    if not texts or not all(isinstance(t, str) and is_number(t, decimal) for t in texts):
        return column
    numbers = to_numbers(texts, decimal)
    if numbers is None:
        return column
    values = np.append(numbers, np.nan) if (codes < 0).any() else numbers
    return pd.Series(values[codes], column.index, name=column.name)


@dataclass(frozen=True)
class TextColumn:
    """A column of text, held as its distinct values so that each is examined once."""

    codes: Ints
    texts: list[str]

    @classmethod
    def from_cells(cls, cells: NDArray[Any]) -> "TextColumn":
        """Factorize an object array of strings."""
        codes, distinct = pd.factorize(cells)
        return cls(codes, [normalize_text(text) for text in distinct.tolist()])

    def take(self, rows: Bools) -> "TextColumn":
        """Keep these rows, and only the values that they use."""
        codes, used = pd.factorize(self.codes[rows])
        return TextColumn(codes, [self.texts[at] for at in used.tolist()])

    def where(self, test: Callable[[str], object]) -> Bools:
        """The rows whose text passes `test`."""
        return np.array([bool(test(text)) for text in self.texts], dtype=bool)[self.codes]

    def at(self, row: int) -> str:
        """The text in one row."""
        return self.texts[int(self.codes[row])]

    @cached_property
    def present(self) -> list[str]:
        """The values that are not markers of a missing number."""
        return [text for text in self.texts if text not in MISSING_VALUE_MARKERS]

    @cached_property
    def numerals(self) -> list[str]:
        """`present`, with typographic digits, spaces and minus signs made plain."""
        return [text if text.isascii() else _fold_typography(text) for text in self.present]

    @cached_property
    def possible_decimal_marks(self) -> set[str]:
        """The decimal marks under which this is a column of numbers."""
        return decimal_marks(self.numerals)


# An array is a column whose reader already knows the type.
Column = TextColumn | NDArray[Any]


@dataclass(frozen=True)
class FileConventions:
    """What is known about how a file writes its values."""

    decimal: str | None = None
    """The user's choice of decimal mark."""
    seen: frozenset[str] = frozenset()
    """Decimal marks that the columns already converted have shown."""
    comma_separated: bool = False
    na_is_unquoted: Callable[[str], bool] = lambda text: False
    """Whether the file puts this text in quotes and never does so with NA, as R does."""


def normalize_text(text: str) -> str:
    """Trim `text` and compose its accents, so that equal names compare equal."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "").strip()


def _fold_typography(text: str) -> str:
    # Superscripts are footnote marks, so only full-width forms and spaces are folded.
    return text.translate(_TYPOGRAPHIC)


def infer_column_types(
    names: Sequence[str], columns: Sequence[Column], lines: Ints, conventions: FileConventions
) -> pd.DataFrame:
    """Make a frame in which each column is numbers, booleans or text."""
    seen = set(conventions.seen)
    for column in columns:
        if isinstance(column, TextColumn) and len(column.possible_decimal_marks) == 1:
            seen |= column.possible_decimal_marks
    typed: dict[int, Any] = dict(enumerate(columns))
    spelled = {}
    for at, (name, column) in enumerate(zip(names, columns, strict=True)):
        if isinstance(column, TextColumn):
            inference = _TypeInference(
                name=name, column=column, lines=lines, conventions=conventions, position=at
            )
            typed[at], decimal = inference.values(seen)
            if decimal is not None:
                spelled[name] = decimal
    frame = pd.DataFrame(typed, copy=False)
    frame.columns = pd.Index(names)
    if spelled:
        frame.attrs[_DECIMAL_MARKS_KEY] = spelled
    return frame


@dataclass(frozen=True)
class _TypeInference:
    """The decision on one column's type."""

    name: str
    column: TextColumn
    lines: Ints
    conventions: FileConventions
    position: int

    def values(self, seen: set[str]) -> tuple[Any, str | None]:
        """The values and, if they are numbers kept as text, their decimal mark."""
        column = self.column
        if not column.present:
            return np.full(len(column.codes), np.nan), None
        if all(text.lower() in ("true", "false") for text in column.present):
            return self._to_rows(
                np.array([text.lower() == "true" for text in column.present])
            ), None
        if has_leading_zeros(column.present):
            return self._as_text(), None
        if not column.possible_decimal_marks:
            self._warn_if_mostly_numbers()
            return self._as_text(), None
        decimal = self._decimal_mark(seen)
        numbers = to_numbers(column.numerals, decimal)
        if numbers is None:
            return self._as_text(), None
        values = self._to_rows(numbers)
        if _spellings_collide(column.numerals, numbers) and may_be_ids(values, self.position):
            spelled = dict(zip(column.present, column.numerals, strict=True))
            texts = pd.Series([spelled.get(text, np.nan) for text in column.texts])
            return texts.array.take(column.codes), decimal
        return values, None

    def _decimal_mark(self, seen: set[str]) -> str:
        column, chosen = self.column, self.conventions.decimal
        if chosen is not None:
            if chosen not in column.possible_decimal_marks:
                location = self._locate(lambda text: not is_number(_fold_typography(text), chosen))
                raise PanelError(
                    f'{location} is not a number with decimal="{chosen}". '
                    "Correct the option, or leave it out."
                )
            return chosen
        if len(column.possible_decimal_marks) == 1:
            return next(iter(column.possible_decimal_marks))
        ambiguous = list(filter(is_ambiguous, column.numerals))
        if not ambiguous:
            return "."
        if len(seen) == 1:
            return next(iter(seen))
        if self.conventions.comma_separated and not any("," in text for text in ambiguous):
            return "."
        location = self._locate(lambda text: _fold_typography(text) == ambiguous[0])
        point, comma = (float(ambiguous[0].replace(",", "")), float(_comma_to_point(ambiguous[0])))
        raise PanelError(
            f"{location} may mean {point:g} or {comma:g}, and the other numbers do not show "
            f'which. Use read_panel(path, decimal=".") for {point:g} or decimal="," for {comma:g}.'
        )

    def _to_rows(self, values: NDArray[Any]) -> Any:
        """Expand one value per non-missing text to one value per row."""
        column = self.column
        if len(values) == len(column.texts):
            return values[column.codes]
        present = np.array([text not in MISSING_VALUE_MARKERS for text in column.texts])
        padded = np.zeros(len(present), dtype=values.dtype)
        padded[present] = values
        if values.dtype.kind == "i" and not fits_float(values):
            return pd.arrays.IntegerArray(padded[column.codes], ~present[column.codes])
        return np.where(present, padded, np.nan)[column.codes]

    def _as_text(self) -> Any:
        missing = MISSING_TEXT_MARKERS if self._na_is_a_code() else MISSING_TEXT_MARKERS | {"NA"}
        texts = pd.Series([np.nan if text in missing else text for text in self.column.texts])
        return texts.array.take(self.column.codes)

    def _na_is_a_code(self) -> bool:
        """NA among codes like US or 007 is one of them; among words or dates it is missing."""
        present = self.column.present
        if "NA" not in self.column.texts or _YES_NO.issuperset(present):
            return False
        code = next(filter(_CODE.fullmatch, present), None)
        return code is not None and not self.conventions.na_is_unquoted(code)

    def _warn_if_mostly_numbers(self) -> None:
        column = self.column
        rows = column.where(lambda text: text not in MISSING_VALUE_MARKERS).sum()
        if 2 * column.where(_resembles_number).sum() <= rows:
            return
        mark = max(".,", key=lambda m: sum(is_number(t, m) for t in column.numerals))
        location = self._locate(lambda text: not is_number(_fold_typography(text), mark))
        warn(
            f"{location} is not a plain number, so the whole column is read as text. "
            "If the column holds numbers, correct such values or leave them empty."
        )

    def _locate(self, test: Callable[[str], bool]) -> str:
        """Describe, for a message, the first non-missing cell that passes `test`."""
        row = int(self.column.where(lambda t: t not in MISSING_VALUE_MARKERS and test(t)).argmax())
        return f'"{self.column.at(row)}" (line {self.lines[row]}, column "{self.name}")'


def _comma_to_point(text: str) -> str:
    return text.replace(".", "").replace(",", ".")


def _resembles_number(text: str) -> bool:
    text = _fold_typography(text)
    # Two full stops make a date.
    formatted = text.count(".") < 2 and _FORMATTED_NUMBER.fullmatch(text) is not None
    return formatted or is_number(text)
