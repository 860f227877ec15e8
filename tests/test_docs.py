"""Every example in the README and the manual runs, and prints what the page shows."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from panelcf.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "datasets/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"(?:^|bin/)panelcf (.*)", re.MULTILINE)


def trimmed(text):
    return "\n".join(line.rstrip() for line in text.strip("\n").splitlines())


@pytest.mark.filterwarnings("ignore::panelcf.PanelWarning", "ignore:More than 20 figures")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    if page.name != "plots.md":
        request.getfixturevalue("rough_figures")
    text, scope, printed = page.read_text(encoding="utf-8"), {}, None
    for language, code in BLOCK.findall(text):
        if language == "text" and printed:
            assert trimmed(code) in trimmed(printed)
        printed = None
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
            printed = capsys.readouterr().out
        for command in COMMAND.findall(code) if language == "sh" else ():
            assert main(shlex.split(command)) == 0
    plt.close("all")
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
