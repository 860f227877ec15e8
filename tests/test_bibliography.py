"""Every author-year citation in the manual and the package has an entry in the bibliography."""

import re
import unicodedata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BIBLIOGRAPHY = ROOT / "docs/methods/bibliography.md"
YEAR = r"(?:19|20)\d\d"
ENTRY = re.compile(rf"^- (.+?) \(({YEAR})\)\. ", re.MULTILINE)
NAME = r"(?:de )?[A-Z][A-Za-z'-]*[a-z]"
AUTHORS = rf"{NAME}(?:(?:, | and | & ){NAME})*(?: et al\.)?"
# "Xu (2017)" or "Xu's (2017, table 2)"; then "(Xu 2017)" or "(Bai, 2009; Xu, 2017)".
CITATIONS = [
    re.compile(rf"\b({AUTHORS}) \(({YEAR})(?=[),;])"),
    re.compile(rf"(?:\(|; )({AUTHORS}),? ({YEAR})(?=[),;])"),
]


def plain(text):
    """Drop accents, which docstrings may omit, and the breaks between lines and string literals."""
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r'"\n\s*f?"|\s*\n\s*(?:# )?', lambda gap: "" if gap[0][0] == '"' else " ", text)


def citable():
    """Return the authors and year of each entry, in every form in which it may be cited."""
    forms = set()
    for authors, year in ENTRY.findall(BIBLIOGRAPHY.read_text(encoding="utf-8")):
        *others, last = re.findall(rf"({NAME}(?: {NAME})*), [A-Z]\.", plain(authors))
        forms.add((f"{', '.join(others)} and {last}" if others else last, year))
        if len(others) > 1:
            forms.add((f"{others[0]} et al.", year))
    return forms


def unlisted(text, forms):
    """Return the citations in a text that have no entry."""
    missing = set()
    for pattern in CITATIONS:
        for authors, year in pattern.findall(plain(text)):
            # The match may begin too early, as in "For FEct, Gardner", or within a double surname.
            cited = authors.removesuffix("'s").replace(" & ", " and ")
            if not any(
                year == when and (f" {cited}".endswith(f" {who}") or who.partition(" ")[2] == cited)
                for who, when in forms
            ):
                missing.add(f"{cited} ({year})")
    return missing


def test_every_citation_has_an_entry():
    forms = citable()
    files = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("panelcf/**/*.py")]
    missing = {
        f"{file.relative_to(ROOT)}: {citation}"
        for file in files
        for citation in unlisted(file.read_text(encoding="utf-8"), forms)
    }
    assert not missing, "\n".join(sorted(missing))


def test_a_wrong_year_or_author_is_noticed():
    text = "Liu, Wang and\nXu (2024) extend Xu's (2016) method (Bai 2009; Xu et al., 2017)."
    assert unlisted(text, citable()) == {"Xu (2016)", "Xu et al. (2017)"}
