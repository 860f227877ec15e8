"""Make the notebook and the pictures of the study that opens index.md."""

import io
import re
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from PIL import Image

DOCS = Path(__file__).resolve().parent
NOTEBOOK = DOCS / "worked_study.ipynb"
CODE = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"^```text\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[.*?\]\((.*?)\)")
PAGE_LINK = re.compile(r"\[([^]]*)\]\([\w-]+\.md[^)]*\)")


def study() -> str:
    """The page's first section, with its headings raised a level."""
    page = (DOCS / "index.md").read_text(encoding="utf-8")
    return "# " + page.split("\n## ")[1].replace("\n### ", "\n## ")


def notebook() -> nbformat.NotebookNode:
    """The study's prose and code, without the output that running it gives."""
    prose_and_code = PICTURE.sub("", OUTPUT.sub("", study()))
    cells = []
    for number, part in enumerate(CODE.split(prose_and_code)):
        # The ids are random by default, and would change the file on every run.
        name, source = f"cell-{number}", part.strip()
        if number % 2:
            cells.append(new_code_cell(source, id=name))
        elif source:
            # A downloaded notebook has no manual beside it to link to.
            cells.append(new_markdown_cell(PAGE_LINK.sub(r"\1", source), id=name))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return new_notebook(cells=cells, metadata={"kernelspec": kernel})


def draw() -> None:
    """Pair the figures that the study opens with its pictures, in order."""
    text = study()
    plt.switch_backend("Agg")
    with mock.patch.object(plt, "show"):
        exec("\n".join(CODE.findall(text)), {})
    for number, link in zip(plt.get_fignums(), PICTURE.findall(text), strict=True):
        plt.figure(number).savefig(drawn := io.BytesIO(), dpi=90)
        # A palette makes the file about a third of the size.
        Image.open(drawn).convert("RGB").quantize(256).save(DOCS / link, optimize=True)


if __name__ == "__main__":
    nbformat.write(notebook(), NOTEBOOK)
    draw()
