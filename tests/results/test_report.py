import os
import re
import shutil
import subprocess
import threading
from functools import partial
from html import unescape
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
from support import HANG

from panelcf import CV, PanelError, backtest, datasets, fect

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.PanelWarning")

INDEX = ["unit", "time"]
OUTCOME = "<script>y</script> & $é$"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture(scope="module")
def data():
    frame = datasets.simulate(n_units=60, n_periods=16)
    frame.loc[[5, 70, 200], "y"] = np.nan
    return frame.rename(columns={"y": OUTCOME})


@pytest.fixture(scope="module")
def full(data, tmp_path_factory):
    res = fect(f"`{OUTCOME}` ~ d + x1 + I(unit % 2)", data, INDEX, nboots=100, seed=None)
    path = tmp_path_factory.mktemp("report") / "report.html"
    res.report(path, diagnostics={"placebo_periods": 2})
    return res, path, path.read_text(encoding="utf-8")


@pytest.fixture
def report(tmp_path, rough_figures):
    """Return the text of a report whose plots are drawn, but coarsely and without layout."""

    def write(res, **options):
        res.report(tmp_path / "out.html", **options)
        return (tmp_path / "out.html").read_text(encoding="utf-8")

    return write


def repeat(html, data):
    scope = {"data": data}
    exec(unescape(re.search("<pre>(.*)</pre>", html, re.DOTALL)[1]), scope)
    return scope["res"]


def test_it_follows_the_checklist_with_the_right_numbers(full):
    res, _, html = full
    assert re.findall(r"<h2>\d+\. (.*?)</h2>", html) == [
        *("Treatment status", "Outcomes", "What was dropped", "Estimates", "Event study"),
        *("Backtest", "Diagnostics", "Other estimators"),
        *("Warnings and notes", "To repeat this analysis"),
    ]
    text = unescape(html)
    assert f"at {res.att:.4f}, with a standard error of {res.bse['d']:.4f}" in text
    assert f">{res.twfe().params['d']:.4f}<" in text
    assert "957 of 960 rows are used" in text
    assert "3 rows: missing values" in text
    assert "Covariates dropped as collinear: I(unit % 2)." in text
    assert all(note in text for note in res.notes)
    for name, test in res.diagnose(placebo_periods=2).tests.items():
        assert f"<h3>{name.capitalize()} test: {test.status}</h3>" in text
    assert f">{res.placebo_test(2).pvalue:.3f}<" in text
    assert html.count("<img") == 7
    assert f"pandas {pd.__version__}" in text


def test_it_is_self_contained_and_names_stay_text(full):
    html = full[2]
    assert "<script" not in html
    assert f"<h1>Effect of d on {OUTCOME}</h1>" in unescape(html)
    assert set(re.findall(r'(?:src|href)="(.{5})', html)) == {"data:"}
    assert not re.search(r"://|url\(|@import", html)


def test_its_call_repeats_a_fit_with_a_fresh_seed(full, data):
    res, _, html = full
    pd.testing.assert_frame_equal(repeat(html, data).to_frame(), res.to_frame())
    assert "res.diagnose(placebo_periods=2)" in html


def test_cross_validation_without_standard_errors(data, report):
    lams, cv = np.array([0.05, 0.01]), CV(folds=2)
    res = fect("y0 ~ d", data, INDEX, "mc", lam=lams, cv=cv, se=False, min_t0=np.int64(3))
    html = report(res)
    assert "with no standard error" in html
    assert "The tests need standard errors" in html
    assert "each candidate model" in html
    pd.testing.assert_frame_equal(repeat(html, data).cv_table, res.cv_table)


def test_the_backtest(data, report):
    model = partial(fect, f"`{OUTCOME}` ~ d", data, INDEX, min_t0=5, se=False)
    fe, mc = model("fe"), model("mc", lam=0.02)
    assert backtest({"FEct": fe, "MC": mc}).verdict in unescape(report(mc))
    assert '"mine"' in unescape(report(fe, backtest=backtest({"mine": mc})))
    assert "The backtest was not run." in report(fe, backtest=False)
    with pytest.raises(PanelError, match="backtest"):
        report(fe, backtest=[mc])


def test_the_other_estimators(report):
    res = fect("l_homicide ~ post", datasets.load("castle"), ["sid", "year"], nboots=50)

    def section(**options):
        html = unescape(report(res, diagnostics=False, backtest=False, **options))
        return re.search(r"Other estimators</h2>(.*?)<h2>", html, re.DOTALL)[1]

    every, numbers = section(), res.robustness().to_frame()
    assert every.count("<img") == 1
    for value in numbers.loc[["cs", "stacked"]].to_numpy().ravel():
        assert f"{value:.4f}" in every
    chosen = section(robustness=res.robustness(["cs"]))
    assert f"{numbers['estimate']['cs']:.4f}" in chosen
    assert f"{numbers['estimate']['stacked']:.4f}" not in chosen
    assert "were not run" in section(robustness=False)
    with pytest.raises(PanelError, match="robustness"):
        section(robustness=["cs"])


def test_one_treated_unit(report):
    data = datasets.simulate("staggered", n_units=12, n_periods=10, t0=5)
    data["d"] = (data.unit == data.unit.min()) & (data.time > 6)
    html = report(fect("y ~ d", data, INDEX, vartype="bootstrap", nboots=50))
    assert "with no standard error" in html
    assert "No test applies to this fit" in html
    assert "its standard error is unreliable" in html

    html = report(fect("y ~ d", data, INDEX, nboots=50))
    assert "<h3>Placebo test" in html
    assert "Carryover test: does not apply" in html


def test_a_treatment_with_no_onset(data, report):
    early = data.assign(d=(data.unit % 2 == 0) & (data.time <= 3))
    html = report(fect("y0 ~ d", early, INDEX, nboots=50), diagnostics=False)
    assert "No treatment spell starts within the sample" in html
    assert "The tests were not run." in html
    assert "res.diagnose(" not in html


def test_a_two_by_two_panel(report):
    tiny = pd.DataFrame({"unit": [1, 1, 2, 2], "time": [1, 2] * 2, "d": [0, 0, 0, 1]})
    html = report(fect("y ~ d", tiny.assign(y=[1.0, 2, 4, 8]), INDEX, se=False))
    assert "1 treated observation at 3.0000" in html
    assert "regression cannot be fitted" in html


def test_bad_paths_are_refused(full, tmp_path):
    res = full[0]
    for path, message in [
        (tmp_path / "data.csv", 'must end in ".html"'),
        (tmp_path / "none" / "a.html", "there is no folder"),
        (tmp_path / ("a" * 300 + ".html"), "Cannot write"),
        (tmp_path, "is a folder"),
        (3, "must be the path of a file"),
    ]:
        with pytest.raises(PanelError, match=message):
            res.report(path)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not CHROMIUM, reason="needs chromium on PATH")
def test_chromium_prints_it_and_requests_nothing_else(full, tmp_path):
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            requests.append(self.path)

    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--enable-logging=stderr",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    pdf = tmp_path / "report.pdf"
    flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--print-to-pdf={pdf}", "--dump-dom"]
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=full[1].parent)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/report.html"
        try:
            done = subprocess.run([CHROMIUM, *flags, url], capture_output=True, timeout=HANG)
        finally:
            server.shutdown()
    assert requests == ["/report.html"]
    # The console would report anything that the page's policy had to block.
    assert b"CONSOLE" not in done.stderr
    assert f"<h1>Effect of d on {OUTCOME}</h1>" in unescape(done.stdout.decode())
    printed = pdf.read_bytes()
    assert len(re.findall(rb"/Subtype /Image\s+/Width 1300", printed)) == 7
    assert 4 <= len(re.findall(rb"/Type /Page\b", printed)) <= 10
