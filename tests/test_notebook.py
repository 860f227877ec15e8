"""The notebook is the tutorial on staggered laws, and gives the page's output in a real kernel."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

SCRIPT = Path(__file__).resolve().parents[1] / "docs/make_figures.py"
maker = SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def lines(text):
    return [line.rstrip() for line in text.splitlines()]


def test_notebook_matches_the_page():
    committed = nbformat.read(maker.NOTEBOOK, as_version=4)
    nbformat.validate(committed)
    assert committed == maker.notebook(), "Run python docs/make_figures.py."


@pytest.mark.usefixtures("quick_children")
def test_notebook_prints_and_draws_what_the_page_shows(tmp_path, monkeypatch):
    # The developer's own kernels, startup files and backend must not stand in for the defaults.
    for name in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("JUPYTER_PATH", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)
    # Worker processes would only add CPU time on a study this small.
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")

    notebook = nbformat.read(maker.NOTEBOOK, as_version=4)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    pictures = [output for output in outputs if "image/png" in output.get("data", {})]
    page = maker.study()
    assert lines(printed) == lines("".join(maker.OUTPUT.findall(page)))
    assert len(pictures) == len(maker.PICTURE.findall(page))
    assert not any("Warning" in output.get("text", "") for output in outputs)
