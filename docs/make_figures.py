"""Redraw the manual's figures from the code on its pages, and rebuild the tutorial's notebook.

Usage::

    python docs/make_figures.py                           # every page
    python docs/make_figures.py docs/tutorials/counts.md  # only these pages

A page must open its figures in the order in which it shows them.
"""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from PIL import Image

DOCS = Path(__file__).resolve().parent
TUTORIAL = DOCS / "tutorials/staggered.md"
NOTEBOOK = DOCS / "worked_study.ipynb"
CODE = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"^```text\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[.*?\]\((.*?)\)")
RELATIVE_LINK = re.compile(r"\[([^]]*)\]\((?!http)[^)]*\)")


def study() -> str:
    """Return the tutorial without its last section, which only links to other pages."""
    return TUTORIAL.read_text(encoding="utf-8").rpartition("\n## ")[0]


def notebook() -> nbformat.NotebookNode:
    """Return the tutorial's prose and code, without the output of running it."""
    prose_and_code = PICTURE.sub("", OUTPUT.sub("", study()))
    cells = []
    for number, part in enumerate(CODE.split(prose_and_code)):
        # The ids are random by default, and would change the file on every run.
        name, source = f"cell-{number}", part.strip()
        if number % 2:
            cells.append(new_code_cell(source, id=name))
        elif source:
            # A downloaded notebook has no manual beside it to link to.
            cells.append(new_markdown_cell(RELATIVE_LINK.sub(r"\1", source), id=name))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return new_notebook(cells=cells, metadata={"kernelspec": kernel})


def pictures(page: Path) -> list[Path]:
    """Return the files that a page shows, except those that the replication scripts draw."""
    paths = [page.parent / link for link in PICTURE.findall(page.read_text(encoding="utf-8"))]
    return [path for path in paths if not path.name.startswith("replication_")]


def draw(page: Path) -> None:
    """Run a page's code, and save the figures that it opens under the names that it links to."""
    paths = pictures(page)
    if not paths:
        return
    code = "\n".join(CODE.findall(page.read_text(encoding="utf-8")))
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(plt, "show"),
    ):
        exec(compile(code, page.name, "exec"), {})
    numbers = plt.get_fignums()
    if len(numbers) != len(paths):
        raise SystemExit(f"{page} opens {len(numbers)} figures, but shows {len(paths)}.")
    for number, path in zip(numbers, paths, strict=True):
        plt.figure(number).savefig(drawn := io.BytesIO(), dpi=90)
        # A palette makes the file about a third of the size.
        Image.open(drawn).convert("RGB").quantize(256).save(path, optimize=True)
    plt.close("all")
    print(f"{page.name}: {', '.join(path.name for path in paths)}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Redraw the manual's figures and its notebook.")
    parser.add_argument("pages", nargs="*", type=Path, help="the pages to run; by default all")
    pages = parser.parse_args().pages or sorted(DOCS.glob("*/*.md"))
    nbformat.write(notebook(), NOTEBOOK)
    plt.switch_backend("Agg")
    plt.rcParams["figure.max_open_warning"] = 0
    for page in pages:
        draw(page.resolve())


if __name__ == "__main__":
    main()
