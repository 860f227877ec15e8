import csv
import io
import pickle
import shutil
import subprocess
from html import unescape

import maketables
import numpy as np
import pandas as pd
import pytest
from linearmodels.panel import PanelOLS, PooledOLS
from statsmodels.iolib.summary2 import summary_col
from support import HANG

from panelcf import DroppedDataWarning, PanelError, compare, datasets, fect

INDEX = ["unit", "time"]
ODD = "=1+a_$%&#<b>|[x]~^{"


@pytest.fixture(scope="module")
def data():
    return datasets.simulate(n_units=60, n_periods=16)


@pytest.fixture(scope="module")
def fe(data):
    return fect("y ~ d + x1 + x2", data, INDEX, nboots=200)


@pytest.fixture(scope="module")
def castle():
    res = fect("l_homicide ~ post", datasets.load("castle"), ["sid", "year"], vartype="jackknife")
    return {"TWFE": res.twfe(), "FEct": res}


@pytest.fixture(scope="module")
def odd(data):
    res = fect(f"y ~ d + `{ODD}` + I(-1e7 * x2)", data.rename(columns={"x1": ODD}), INDEX)
    return res, compare({"@A & B": res, "[2]": res.twfe()}, stars=True, diagnostics=True)


def rows(table):
    return {row[0]: row[1:] for row in csv.reader(io.StringIO(table.as_csv()))}


@pytest.mark.parametrize(
    ("digits", "lam", "ridge"),
    [(None, "0.0004567", "123.5"), (2, "0.00046", "123"), (0, "0.0005", "123")],
)
def test_penalties_take_digits_as_significant_ones(data, digits, lam, ridge):
    models = {"mc": {"lam": 0.00045671}, "ife": {"r": 1, "ridge": 123.456}}
    fits = [fect("y ~ d", data, INDEX, name, se=False, **own) for name, own in models.items()]
    lines = [line.split() for line in compare(fits, digits=digits).as_text().splitlines()]
    assert ["MC", "penalty", lam] in lines
    assert ["Ridge", "penalty", ridge] in lines


def test_the_note_has_the_settings_of_trop():
    data = datasets.simulate("factors", n_units=20, n_periods=12)
    res = fect("y ~ d", data, INDEX, "trop", se=False, n_jobs=1)
    decay, likeness = res.cv_table.query("chosen")[["decay", "likeness"]].iloc[0]
    note = f"TROP: decay {decay:g} per period, likeness {likeness:g}."
    assert note in compare({"TROP": res}).as_markdown()


def test_the_text_table(castle):
    assert repr(compare(castle, digits=3, labels={"post": "Castle law"})).splitlines() == [
        "==================================",
        "                   TWFE      FEct",
        "----------------------------------",
        "Castle law        0.069     0.067",
        "                 (0.056)   (0.059)",
        "----------------------------------",
        "Unit effects        Yes       Yes",
        "Period effects      Yes       Yes",
        "Observations        550       550",
        "Units                50        50",
        "Treated units        21        21",
        "Periods              11        11",
        "Untreated mean    1.360     1.360",
        "==================================",
        "Dependent variable: l_homicide. Standard errors in",
        "parentheses. TWFE: clustered standard errors.",
        "FEct: jackknife standard errors, clustered by sid.",
    ]


def test_the_frame_holds_each_model_unrounded(data, fe):
    ife = fect("y ~ d + x2", data, INDEX, "ife", r=1, min_t0=1, se=False, ridge=0.5)
    mc = fect("y ~ d", data, INDEX, "mc", lam=0.02, min_t0=1, se=False)
    twfe = fe.twfe()
    frame = compare({"TWFE": twfe, "FEct": fe, "IFEct": ife, "MC": mc}).to_frame()
    expected = {
        ("d", "estimate"): [twfe.params["d"], fe.att, ife.att, mc.att],
        ("x1", "se"): [twfe.std_errors["x1"], fe.bse["x1"], np.nan, np.nan],
        ("x2", "estimate"): [twfe.params["x2"], fe.params["x2"], ife.params["x2"], np.nan],
        ("d", "pvalue"): [twfe.pvalues["d"], fe.pvalues["d"], np.nan, np.nan],
        ("Factors", "value"): [np.nan, np.nan, 1, mc.r],
        ("MC penalty", "value"): [np.nan, np.nan, np.nan, 0.02],
        ("Ridge penalty", "value"): [np.nan, np.nan, 0.5, np.nan],
        ("Observations", "value"): [960] * 4,
        ("Units", "value"): [60] * 4,
        ("Periods", "value"): [16] * 4,
    }
    for key, values in expected.items():
        np.testing.assert_allclose(frame.loc[key], values, rtol=1e-12)


def test_rows_describe_each_design(data):
    data = data.assign(w=1 + data.unit % 3)
    indexed = data.set_index(INDEX)
    weighted = fect("y0 ~ d | unit[time]", data, INDEX, weights="w", se=False)
    table = compare(
        [
            fect("y ~ d", data, INDEX, force="unit", agg_weights="w", se=False),
            weighted,
            weighted.twfe(),
            PanelOLS.from_formula("y ~ d + TimeEffects", indexed).fit(),
            PooledOLS.from_formula("y ~ d", indexed).fit(),
        ]
    )
    found = rows(table)
    assert found[""] == ["(1)", "(2)", "(3)", "(4)", "(5)"]
    assert found["Dependent variable"] == ["y", "y0", "y0", "y", "y"]
    assert found["Unit effects"] == ["Yes", "Yes", "Yes", "No", ""]
    assert found["Period effects"] == ["No", "Yes", "Yes", "Yes", ""]
    assert found["Further effects"] == ["No", "unit[time]", "No", "No", ""]
    assert found["Weighted"] == ["ATT only", "Yes", "Yes", "No", "No"]
    assert "(1), (2): no standard errors. (3): clustered standard errors." in table.as_csv()


def test_stars_follow_the_p_values(castle, fe):
    p = castle["FEct"].pvalues["post"]
    assert "*" not in compare([fe]).as_text()
    assert rows(compare([fe], stars=True))["x2"] == [f"{fe.params['x2']:.4f}***"]
    assert rows(compare([castle["FEct"]], stars=True))["post"] == ["0.0669"]
    table = compare([castle["FEct"]], stars=[p - 0.001, p + 0.001, 0.9])
    assert rows(table)["post"] == ["0.0669**"]
    assert f"* p<0.9, ** p<{p + 0.001:g}, *** p<{p - 0.001:g}." in table.as_csv()


def test_diagnostics_depend_on_the_option_alone(data):
    res = fect("y ~ d + x1 + x2", data, INDEX, nboots=200)
    before = compare([res]).as_text()
    two = res.placebo_test(periods=2)
    assert compare([res]).as_text() == before
    assert "Placebo" not in before

    bare = fect("y ~ d", data, INDEX, se=False)
    table = compare([res, res.twfe(), bare], diagnostics=True)
    frame = table.to_frame().xs("value", level="statistic")
    tests = res.placebo_test(), res.pretrend_test(), res.carryover_test()
    assert frame["(1)"].tolist()[-6:] == [
        *(tests[0].pvalue, tests[0].tost_pvalue, tests[1].f_pvalue),
        *(tests[1].tost_pvalue, tests[2].pvalue, tests[2].tost_pvalue),
    ]
    assert frame.iloc[-6:, 1:].isna().all(axis=None)
    assert "(3): no diagnostic test applies." in table.as_csv()

    table = compare([res], diagnostics={"placebo_periods": 2})
    assert table.to_frame().loc[("Placebo p-value", "value"), "(1)"] == two.pvalue
    assert "placebo periods -1 to 0" in table.as_csv()


def test_keep_and_labels(fe):
    table = compare([fe], keep=["x2", "d"], labels={"d": "Reform", "y": "Wage", "other": "Unused"})
    assert table.to_frame().index.unique("row")[:3].tolist() == ["x2", "Reform", "Observations"]
    assert "Dependent variable: Wage." in table.as_csv()
    assert "1 other term not shown" in table.as_csv()


def test_one_label_joins_the_treatments_of_two_models(data, fe):
    other = fect("y ~ law", data.rename(columns={"d": "law"}), INDEX, se=False)
    frame = compare([fe, other], labels={"d": "ATT", "law": "ATT"}).to_frame()
    assert frame.loc["ATT", "estimate"].tolist() == [fe.att, other.att]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["x11"]}, 'Did you mean "x1"'),
        ({"keep": []}, "keep is empty"),
        ({"labels": {"z": "Z"}}, "labels names nothing"),
        ({"labels": {"x1": "x2"}}, 'two terms of one model the name "x2"'),
        ({"labels": ["a"]}, "labels must be a dict"),
        ({"digits": -1}, "digits must be a whole number"),
        ({"stars": 0.05}, "stars must be True, False or levels"),
        ({"stars": [5]}, "Each level of stars"),
        ({"diagnostics": "yes"}, "diagnostics must be True"),
        ({"diagnostics": {"placebo_periods": 0}}, "placebo_periods must be"),
    ],
)
def test_bad_options(fe, options, message):
    with pytest.raises(PanelError, match=message):
        compare([fe], **options)


def test_bad_models(fe):
    for models in (fe, {}, "fe"):
        with pytest.raises(PanelError, match="takes a dict or a list"):
            compare(models)
    with pytest.raises(PanelError, match='"A" is a Series'):
        compare({"A": fe.params})
    with pytest.raises(PanelError, match="diagnostics needs a result of fect"):
        compare([fe.twfe()], diagnostics=True)


def test_names_stay_text(odd):
    res, table = odd
    assert rows(table)[""] == ["'@A & B", "[2]"]
    assert rows(table)[f"'{ODD}"][0] == f"{res.params[ODD]:.4f}***"
    html = table.as_html()
    assert "<b>" not in html
    assert ODD in unescape(html)
    assert table._repr_html_() == html
    assert r"=1+a\_\$\%\&\#\textless{}b\textgreater{}\textbar{}{[}x{]}" in table.as_latex()
    assert r"| =1+a\_\$%\&#\<b\>\|\[x\]\~\^{ " in table.as_markdown()
    lines = [line for line in table.as_markdown().splitlines() if line.startswith("|")]
    assert {line.replace(r"\|", "").count("|") for line in lines} == {4}


def test_a_spreadsheet_gets_no_parentheses_or_separators():
    res = fect("y ~ d", datasets.simulate(n_units=100, n_periods=12), INDEX, nboots=50)
    found = rows(compare([res]))
    assert found["std. error"] == [f"{res.bse['d']:.4f}"]
    assert found["Observations"] == ["1200"]


def test_latex_numbers(data):
    res = fect("I(-y) ~ d + I(1e7 * x2)", data, INDEX, nboots=50)
    text = compare([res], stars=True).as_latex()
    assert rf"d & \llap{{$-$}}{-res.att:.4f}\rlap{{$^{{***}}$}} \\" in text
    assert rf"& $-${-1e7 * res.params.iloc[1]:.3f}$\times10^{{-7}}$" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex on PATH")
def test_latex_compiles_with_booktabs_alone(odd, tmp_path):
    res, table = odd
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\begin{table}\centering"
        + f"\n{table.as_latex()}\\end{{table}}\n{res.summary().as_latex()}\n\\end{{document}}"
    )
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=HANG)
    assert done.returncode == 0, done.stdout


def test_summary_col_with_an_absorbed_covariate(data, fe):
    with pytest.warns(DroppedDataWarning):
        absorbed = fect("y ~ d + I(unit % 2) + x2", data, INDEX, nboots=50)
    absorbed = pickle.loads(pickle.dumps(absorbed))
    info = {"N": lambda res: str(res.nobs)}
    table = summary_col([fe, absorbed], model_names=["A", "B"], info_dict=info).tables[0]
    assert table.index.tolist() == ["d", "", "x1", "", "x2", "", "N"]
    assert table.iloc[:2, 0].tolist() == [f"{fe.att:.4f}", f"({fe.bse['d']:.4f})"]
    assert table["B"].tolist()[2:5] == ["", "", f"{absorbed.params['x2']:.4f}"]
    assert table.loc["N"].tolist() == ["960", "960"]


def test_maketables_takes_a_result(fe):
    cells = maketables.ETable([fe], coef_fmt="b:.4f (se:.4f)").df.iloc[:, 0]
    assert cells["coef", "d"] == f"{fe.att:.4f} ({fe.bse['d']:.4f})"
    assert cells["stats", "Observations"] == "960"
    plugged = fe.__maketables_coef_table__
    pd.testing.assert_frame_equal(plugged, maketables.get_extractor(fe).coef_table(fe))
    assert (fe.__maketables_depvar__, fe.__maketables_stat__("n_units")) == ("y", 60)


def test_maketables_takes_a_comparison_to_word_and_typst(fe):
    twfe = fe.twfe()
    models = compare([twfe, fe], labels={"d": "Reform"}, diagnostics=True).models
    table = maketables.ETable(models, coef_fmt="b:.4f [ci90l:.4f]")
    assert table.df.loc["coef", "Reform"].tolist() == [
        f"{twfe.params['d']:.4f} [{twfe.conf_int(0.9).iloc[0, 0]:.4f}]",
        f"{fe.att:.4f} [{fe.conf_int(0.1).iloc[0, 0]:.4f}]",
    ]
    assert table.df.loc["stats", "Unit effects"].tolist() == ["Yes", "Yes"]
    placebo = table.df.loc["stats", "Placebo p-value"]
    assert float(placebo.iloc[1]) == pytest.approx(fe.placebo_test().pvalue, abs=5e-4)
    assert f"{fe.att:.4f}" in table.make(type="typst")
    word = table.make(type="docx").tables[0]
    assert "Reform" in [row.cells[0].text for row in word.rows]
