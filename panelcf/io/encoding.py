"""Decode text: a whole text file, or the strings in a binary file."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress

from panelcf.errors import PanelError, warn

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western words have accents here and there; other scripts fill whole words with high bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")

_LATIN1_TO_CP1252 = {
    code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 160)
}


class StringDecoder:
    """Decodes the strings of a file that may not know its own encoding, or may mix two."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding
        self._guessed: set[str] = set()

    def decode(self, raw: bytes, declared: str | None = None, trusted: bool = False) -> str:
        """Try the user's encoding, the `declared` one, UTF-8 and Western European, in this order.

        The declared encoding comes first if it is `trusted`, as when a file marks this very string.
        """
        if raw.isascii():
            return raw.decode()
        for encoding in (declared if trusted else None, self._encoding, declared, "utf-8"):
            if encoding is not None:
                with suppress(UnicodeError, LookupError):
                    return raw.decode(encoding)
        # Every byte gets a character of its own, so distinct ids stay distinct.
        text = raw.decode("latin-1").translate(_LATIN1_TO_CP1252)
        if self._encoding is not None or _NOT_WESTERN.search(raw):
            self._guessed.add(text)
        return text

    def warn_if_guessed(self, texts: Iterable[object]) -> None:
        """Warn if the encoding of one of `texts` was a poor guess."""
        guessed = (text for text in texts if isinstance(text, str) and text in self._guessed)
        if self._guessed and (text := next(guessed, None)):
            warn(
                f'Text such as "{text[:40]}" is not {self._encoding or "UTF-8"}, and was read as '
                "Western European. If it looks wrong, name its encoding, as in "
                'read_panel(path, encoding="cp1251").'
            )


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Re-encode `data`, without byte-order mark, padding NULs or carriage returns."""
    encoding = encoding or _detect_unicode(data)
    if encoding is not None:
        data = _decode(data, encoding).encode()
    elif _CONTROL.search(data[:4096]):
        raise PanelError(
            "The file is not text, nor a Stata, Excel, Parquet, R, SAS or SPSS file. "
            "Save it in one of these formats, or pass a DataFrame."
        )
    elif not data.isascii():
        data = _guess_and_recode(data)
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _detect_unicode(data: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark, or by the NUL bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise PanelError(
            f"Line {line} is not valid {encoding} text. Save the file as UTF-8, or name its "
            'encoding, as in read_panel(path, encoding="cp1252").'
        ) from None


def _guess_and_recode(data: bytes) -> bytes:
    """Return text of unknown encoding as UTF-8, if it is plainly UTF-8 or Western European."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        start = error.start
    else:
        return data
    # In a file that mixes two encodings, one name would be read as two units.
    if not _NOT_WESTERN.search(data) and data.decode(errors="ignore").isascii():
        return data.decode("cp1252").encode()
    line = data.count(b"\n", 0, start) + 1
    text = data[data.rfind(b"\n", 0, start) + 1 : start + 20].splitlines()[0]
    raise PanelError(
        f'Line {line} ("{text.decode(errors="replace")[-60:]}") is not UTF-8, and the '
        "encoding cannot be detected. Save the file as UTF-8, or name the encoding, as "
        'in read_panel(path, encoding="cp1251"): "cp1252" is Western European, "cp1251" '
        'Cyrillic, "gbk" Chinese, "cp932" Japanese and "cp949" Korean.'
    )
