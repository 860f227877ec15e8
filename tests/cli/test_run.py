import csv
import dataclasses
import inspect
import io
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from support import HANG, quietly

import panelcf
from panelcf import CV, cli, datasets, fect, read_panel
from panelcf.cli.flags import FLAGS

CASTLE = 'castle "l_homicide ~ post" --index sid year'
PANEL = 'panel.csv "y ~ d + x1" --index unit time'
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


@pytest.fixture(scope="module")
def panel_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "panel.csv"
    frame = datasets.simulate(n_units=60, n_periods=16)
    frame.assign(w=1 + frame.unit % 3, region=frame.unit // 2).to_csv(path, index=False)
    return path


@pytest.fixture(autouse=True)
def working_folder(panel_file, tmp_path, monkeypatch):
    """Each test runs in a folder of its own, with a copy of the file."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(panel_file, "panel.csv")


@pytest.fixture(scope="module")
def data(panel_file):
    return read_panel(panel_file)


@pytest.fixture
def run(capsys):
    def call(line):
        status = cli.main(shlex.split(line))
        return status, *capsys.readouterr()

    return call


def start(line, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    command = [sys.executable, "-m", "panelcf", *shlex.split(line)]
    return subprocess.Popen(command, **options)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_an_example_data_set(run):
    res = fect("l_homicide ~ post", datasets.load("castle"), ["sid", "year"])
    assert run(CASTLE) == (0, f"{res.summary()}\n", "")
    assert "0.0669" in str(res.summary())


def test_a_file_wins_over_a_data_set_but_a_folder_does_not(run):
    os.mkdir("castle")
    assert strict(run(f"{CASTLE} --json")[1])["nobs"] == 550
    os.rename("panel.csv", "turnout")
    assert strict(run('turnout "y ~ d" --index unit time --json')[1])["nobs"] == 960


def test_version_and_help(run):
    assert run("--version") == (0, f"panelcf {panelcf.__version__}\n", "")
    status, out, _ = run("--help")
    assert status == 0
    assert "bootstrap replications (default: 1000)" in " ".join(out.split())


def test_every_option_has_a_flag():
    keywords = {*inspect.signature(fect).parameters, *inspect.signature(read_panel).parameters}
    keywords |= {f"cv_{field.name}" for field in dataclasses.fields(CV)}
    assert set(FLAGS) == keywords - {"formula", "data", "index", "cv", "path", "unknown"}


@pytest.mark.filterwarnings("ignore::panelcf.PanelWarning")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--force unit --weights w --cluster region --nboots 60 --ci-method basic --alpha .1 "
            "--seed 4 --carryover-rm 1 --min-t0 8 --max-missing 2 --n-jobs 1 --no-progress",
            {"force": "unit", "weights": "w", "cluster": "region", "nboots": 60, "seed": 4}
            | {"ci_method": "basic", "alpha": 0.1, "carryover_rm": 1, "min_t0": 8}
            | {"max_missing": 2, "n_jobs": 1, "progress": False},
        ),
        ("--vartype analytic --agg-weights w", {"vartype": "analytic", "agg_weights": "w"}),
        (
            "--method ife --r 1 --ridge 0.5 --tol 1e-5 --max-iter 99 --no-se",
            {"method": "ife", "r": 1, "ridge": 0.5, "tol": 1e-5, "max_iter": 99, "se": False},
        ),
        ("--method mc --lam .02 --no-se", {"method": "mc", "lam": 0.02, "se": False}),
        (
            "--method both --r 0 1 --lam .05 .02 --cv-folds 2 --cv-rule min --no-se",
            {"method": "both", "r": (0, 1), "lam": (0.05, 0.02), "se": False}
            | {"cv": CV(folds=2, rule="min")},
        ),
    ],
)
def test_flags_reach_the_fit(run, data, flags, options):
    res = fect("y ~ d + x1", data, ["unit", "time"], **options)
    assert run(f"{PANEL} {flags}")[:2] == (0, f"{res.summary()}\n")
    assert strict(run(f"{PANEL} {flags} --json")[1])["options"].keys() == {"method", *options}


def test_reading_options_keep_loose_headers(run, data):
    data.rename(columns=str.upper).to_csv("odd.txt", sep="\t", decimal=",", encoding="cp1251")
    line = r"odd.txt 'y ~ d' --index unit time --separator '\t' --decimal , --encoding cp1251"
    att = strict(run(f"{line} --header-row 1 --json")[1])["att"]
    assert att["estimate"] == fect("y ~ d", data, ["unit", "time"]).att


def test_json_and_csv_hold_the_unrounded_numbers(run, data):
    data.rename(columns={"x1": "=x1"}).to_csv("named.csv", index=False)
    res = fect("y ~ d + x1", data, ["unit", "time"])
    status, out, _ = run("named.csv 'y ~ d + `=x1`' --index unit time --diagnose --csv --json a")
    document = strict(Path("a").read_text())
    assert status == 0
    assert document["att"] == {"term": "d", **res.to_frame().iloc[0]}
    assert document["att_unit"]["se"] == res.effects(weighting="unit").bse.iloc[0]
    assert document["covariates"][0]["term"] == "=x1"
    study = {row["term"]: row for row in document["event_study"]}
    assert {time: row["estimate"] for time, row in study.items()} == res.dynamic().params.to_dict()
    assert study[min(study)]["se"] is None
    assert document["diagnostics"][1]["pvalue"] == res.pretrend_test().f_pvalue

    rows = {(row["section"], row["term"]): row for row in csv.DictReader(io.StringIO(out))}
    assert float(rows["att", "d"]["se"]) == res.bse["d"]
    assert float(rows["covariates", "'=x1"]["estimate"]) == res.params["x1"]
    assert float(rows["event_study", "-1"]["estimate"]) == res.dynamic().params[-1]
    assert rows["diagnostics", "placebo"]["status"] == res.placebo_test().status
    assert float(rows["linear_trend", "pretrend"]["estimate"]) == res.pretrend_test().slope
    conclusion = res.diagnose().conclusion
    assert float(rows["conclusion", "model"]["pvalue"]) == conclusion.pvalue
    assert document["conclusion"]["rejected"] is conclusion.rejected


@pytest.mark.usefixtures("rough_figures")
def test_diagnose_plot_and_report(run):
    status, out, err = run(f"{CASTLE} --diagnose --plot gap.PDF --report out.html")
    assert status == 0
    assert "Counterfactual Estimates" in out
    assert "Diagnostic Tests" in out
    assert err == ""
    assert sorted(os.listdir()) == ["gap.PDF", "out.html", "panel.csv"]
    assert Path("gap.PDF").read_bytes().startswith(b"%PDF")
    assert "at 0.0669" in Path("out.html").read_text(encoding="utf-8")


def test_estimates_are_printed_when_no_test_applies(run):
    status, out, err = run(
        "panel.csv 'y ~ I((unit == 3) & (time > 9))' --index unit time --diagnose --cluster unit"
    )
    assert (status, "ATT" in out) == (0, True)
    assert [line[:34] for line in err.splitlines()] == [
        "panelcf: warning: With one treated",
        "panelcf: warning: No test applies ",
    ]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("panel.csv", 2, "arguments are required"),
        (f"{PANEL} --nboot 5", 2, "unrecognized arguments: --nboot"),
        (f"{PANEL} --nboots many", 2, "invalid int value"),
        (f"{PANEL} --r 1 2 3", 2, "--r takes one number"),
        (f"{PANEL} --no-se --diagnose", 2, "--diagnose needs standard errors"),
        (f"{PANEL} --no-se --nboots 50", 2, "--nboots needs standard errors"),
        (f"{PANEL} --json --csv", 2, "cannot both be printed"),
        (f"{CASTLE} --sheet a", 2, "--sheet is for files"),
        (f"{PANEL} --sheet a", 1, "does not apply to a text file"),
        (f"{PANEL} --method ifee", 1, 'Did you mean "ife"?'),
        (f"{PANEL} --r 2", 1, "leave r out. (Flag: --method.)"),
        (f"{PANEL} --cv-folds 1", 1, "CV folds must be"),
        (f"{PANEL} --cv-folds 5", 1, "nothing to choose between"),
        ("panel.csv 'y ~ dd' --index unit time", 1, 'Did you mean "d"?'),
        ("panel.csv 'y ~ (d' --index unit time", 1, "formula"),
        ("panle.csv 'y ~ d' --index unit time", 1, 'Did you mean "panel.csv"?'),
        ("castel 'y ~ d' --index unit time", 1, 'example data set "castle"'),
    ],
)
def test_a_mistake_is_one_line(run, line, status, message):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (status, "", 1)
    assert err.startswith("panelcf: error: ")
    assert message in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--csv ./panel.csv", "would overwrite the data"),
        ("--json twin.csv", "would overwrite the data"),
        ("--json a --csv a", "would overwrite the file of --json"),
        ("--report none/a.html", "there is no folder"),
        ("--report a.pdf", 'must end in ".html"'),
        ("--plot gap", 'must end in ".pdf"'),
        ("--plot -", 'must end in ".pdf"'),
        ("--csv .", "is a folder"),
    ],
)
def test_outputs_are_checked_before_the_fit(run, monkeypatch, flags, message):
    os.link("panel.csv", "twin.csv")
    monkeypatch.setattr(cli.run, "fect", None)
    status, _, err = run(f"{PANEL} {flags}")
    assert status != 0
    assert message in err
    assert sorted(os.listdir()) == ["panel.csv", "twin.csv"]


def test_a_terminal_without_unicode(run, data, monkeypatch):
    data.rename(columns={"y": "Δ賃金"}).to_csv("wage.csv", index=False)
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        status, _, err = run("wage.csv 'Δ賃金 ~ d' --index unit time")
    assert (status, err) == (0, "")
    assert rb"\u0394" in terminal.buffer.getvalue()


@posix
@pytest.mark.usefixtures("quick_children")
def test_a_closed_pipe_still_saves_the_files():
    reader, writer = os.pipe()
    os.close(reader)
    with start(f"{PANEL} --json out.json", stdout=writer) as child:
        os.close(writer)
        assert child.communicate(timeout=HANG)[1] == b""
    assert child.returncode == 0
    assert strict(Path("out.json").read_text())["nobs"] == 960


def running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@posix
@pytest.mark.parametrize(("send", "share"), [("killpg", 0.1), ("killpg", 0.6), ("kill", 0.1)])
@pytest.mark.usefixtures("quick_children")
def test_ctrl_c_leaves_no_worker_and_no_file(send, share):
    """A terminal signals the whole group, and `kill` the command alone.

    A worker with a small share of the command's processor time is still in its imports.
    """
    Path("out.html").write_text("old")
    # With absorbed effects the draws are solved one by one, so workers start after a few of them.
    model = 'panel.csv "y ~ d + x1 | w^time" --index unit time --method ife --r 1 --ridge 1'
    line = f"{model} --min-t0 1 --nboots 20000 --n-jobs 2"
    child = start(
        f"{line} --report out.html",
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    parent, family, deadline = psutil.Process(child.pid), [], time.monotonic() + HANG
    try:
        while sum(one.cpu_times().user > share * parent.cpu_times().user for one in family) < 2:
            assert child.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
            family = parent.children(recursive=True)
        getattr(os, send)(child.pid, signal.SIGINT)
        # The pipes close only when every process that inherited them has gone.
        out, err = child.communicate(timeout=HANG)
    except BaseException:
        os.killpg(child.pid, signal.SIGKILL)
        raise
    assert (child.returncode, out, err.decode()) == (130, b"", "panelcf: interrupted\n")
    while any(map(running, family)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert sorted(os.listdir()) == ["out.html", "panel.csv"]
    assert Path("out.html").read_text() == "old"


def test_the_backtest_is_printed_and_saved(run, data):
    flags = "--method ife --r 2 --weights w --vartype jackknife --seed 3 --backtest fe mc"
    status, out, _ = run(f"{PANEL} {flags} --json a.json --csv a.csv")
    shared = {"index": ["unit", "time"], "weights": "w", "seed": 3, "se": False}
    models = {"IFEct": {"method": "ife", "r": 2}, "FEct": {}, "MC": {"method": "mc"}}
    fits = {
        name: quietly(fect, "y ~ d + x1", data, **shared, **own) for name, own in models.items()
    }
    backtest = panelcf.backtest(fits, seed=3)
    frame, document = backtest.to_frame(), strict(Path("a.json").read_text())
    assert status == 0
    assert str(backtest) in out
    assert document["extrapolation"] == fits["IFEct"].extrapolation
    assert {row["term"]: row["bias"] for row in document["backtest"]} == frame["bias"].to_dict()
    rows = [row for row in csv.reader(Path("a.csv").read_text().splitlines()) if "rmse" in row[0]]
    assert [(float(row[2]), float(row[3])) for row in rows] == [
        *zip(frame.rmse, frame.se, strict=True)
    ]
    assert [row[1] for row in rows if row[-1] == "preferred"] == [backtest.preferred]


def test_a_method_that_cannot_be_fitted_is_left_out(run, data):
    data[data.groupby("unit")["d"].transform("max") == 1].to_csv("panel.csv", index=False)
    status, out, err = run(f"{PANEL} --no-se --backtest gsynth")
    assert status == 0
    assert "The backtest leaves out gsynth" in err
    assert "Backtest" in out


def test_no_use_t_gives_normal_intervals(run):
    lines = (f"{CASTLE} --json", f"{CASTLE} --json --no-use-t")
    student, normal = (json.loads(run(line)[1]) for line in lines)
    att = normal["att"]
    assert att["se"] == student["att"]["se"]
    assert att["ci_high"] == pytest.approx(att["estimate"] + 1.959964 * att["se"])
    assert att["ci_high"] < student["att"]["ci_high"]
    assert (normal["vartype"], normal["df_inference"]) == ("bootstrap", {"post": None})


def test_cross_sections_of_joined_units_with_two_way_clusters(run, data):
    rows = data.loc[data.index.repeat(2)].eval("state = unit // 2").eval("sex = unit % 2")
    rows.assign(y=rows["y"] + rows.groupby(level=0).cumcount()).to_csv("survey.csv", index=False)
    flags = "--cross-sections --anticipation 1 --vartype analytic --cluster state+time --json"
    status, out, _ = run(f'survey.csv "y ~ d" --index state^sex time {flags}')
    options = {"cross_sections": True, "anticipation": 1, "vartype": "analytic"}
    expected = quietly(
        fect, "y ~ d", "survey.csv", ["unit", "time"], cluster=["state", "time"], **options
    )
    document = json.loads(out)
    assert (status, document["index"], document["nobs"]) == (0, ["state^sex", "time"], len(rows))
    assert document["att"]["se"] == pytest.approx(expected.bse.iloc[0])
    assert "--cross-sections" in run('survey.csv "y ~ d" --index unit time')[2]


def test_scale_bins_and_projection(run, data):
    line = (
        'panel.csv "I(y + 99) ~ d" --index unit time --scale proportional --bins -3 2 --project x1'
    )
    res = quietly(fect, "I(y + 99) ~ d", data, ["unit", "time"])
    document = json.loads(run(f"{line} --json --plot gap.png")[1])
    study = res.dynamic(scale="proportional", bins=(-3, 2))
    for key, expected in {"event_study": study, "projection": res.effects(project="x1")}.items():
        assert [row["estimate"] for row in document[key]] == pytest.approx(expected.params.tolist())
    assert document["att_scaled"]["se"] == pytest.approx(
        res.effects(scale="proportional").bse.iloc[0]
    )
    assert (document["scale"], document["bins"]) == ("proportional", [-3, 2])
    assert "\nprojection,x1," in run(f"{line} --csv")[1]
    assert "Projection of the effects" in run(line)[1]
    assert run(f"{line} --report page.html")[0] == 2


def test_robustness_is_printed_and_saved(run):
    status, out, _ = run(f"{CASTLE} --nboots 50 --robustness --json a.json --csv a.csv")
    res = fect("l_homicide ~ post", datasets.load("castle"), ["sid", "year"], nboots=50)
    table = quietly(res.robustness)
    frame = table.to_frame()
    assert status == 0
    assert str(table.summary()) in out
    saved = {one.pop("term"): one for one in strict(Path("a.json").read_text())["robustness"]}
    assert list(saved) == ["fe", "cs", "sa", "stacked", "dcdh", "twfe"]
    assert saved["fe"]["difference_pvalue"] is None
    assert saved["cs"] == pytest.approx(
        {**frame.loc["cs"], "difference_pvalue": table.pvalues["cs"]}
    )
    lines = csv.DictReader(io.StringIO(Path("a.csv").read_text()))
    rows = {(row["section"], row["term"]): row for row in lines}
    own, difference = rows["robustness", "cs"], rows["robustness_difference", "cs"]
    found = [float(row[key]) for row in (own, difference) for key in ("estimate", "se")]
    assert found == pytest.approx(list(frame.loc["cs"]))
    assert float(difference["pvalue"]) == pytest.approx(table.pvalues["cs"])
    assert ("robustness_difference", "fe") not in rows
    assert strict(run(f"{CASTLE} --no-se --json")[1])["robustness"] == []


def test_origin_renumbers_the_event_study_and_its_bins(run):
    usual = strict(run(f"{CASTLE} --no-se --json --bins -2 3")[1])
    moved = strict(run(f"{CASTLE} --no-se --json --bins -3 2 --origin 0 --plot gap.png")[1])
    assert (usual["origin"], moved["origin"], moved["bins"]) == (1, 0, [-3, 2])
    assert moved["event_study"] == [one | {"term": one["term"] - 1} for one in usual["event_study"]]
    assert run(f"{CASTLE} --origin 0 --report a.html")[0] == 2
