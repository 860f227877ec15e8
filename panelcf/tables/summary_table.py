"""The content of a summary: a title, any opening paragraphs, header rows, tables and notes."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

#: The least width of a summary as text, in characters.
MIN_WIDTH = 78


@dataclass(frozen=True)
class Block:
    """A table of text whose first column labels the rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: The columns that hold text rather than numbers, and so align left.
    left: Sequence[int] = (0,)


@dataclass(frozen=True)
class SummaryTable:
    """A summary laid out as statsmodels does.

    Attributes
    ----------
    facts : (dict, dict)
        The labels and values of the header rows, in a left and a right half.
    blocks : sequence of Block
        The tables beneath the header rows.
    notes : sequence of str
        The numbered notes at the foot.
    lead, code : sequence of str, str
        Paragraphs that come first, beneath the title, and any lines of code that follow them.
    """

    title: str
    facts: tuple[dict[str, str], dict[str, str]]
    blocks: Sequence[Block]
    notes: Sequence[str] = ()
    lead: Sequence[str] = ()
    code: str = ""


def lead_text(paragraphs: Sequence[str], code: str, width: int = MIN_WIDTH) -> str:
    """Wrap paragraphs for a terminal, and indent any code beneath them as it is."""
    wrapped = [textwrap.fill(text, width, break_on_hyphens=False) for text in paragraphs]
    return "\n\n".join([*wrapped, *[textwrap.indent(code, "    ")] * bool(code)])
