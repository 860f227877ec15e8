"""Tables, files, time and treatment in many forms all give the clean panel's result."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, INDEX, fit, make_panel

from panelcf import PanelError, fect
from panelcf.data.table import match_column

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
DATA = make_panel(missing=0.05, reversals=True)
STEP = DATA["time"] - 2000
MONTHS = pd.Series(pd.period_range("2000-07", periods=14, freq="M")[STEP])


def outputs(res):
    return res.to_frame(), res.dynamic().to_frame(), res.effects(by="cohort"), res.twfe()


@cache
def clean_outputs():
    return outputs(fit(DATA, nboots=10))


def assert_clean(data, index=INDEX, formula=FORMULA):
    res = fect(formula, data, index, nboots=10)
    table, study, cohorts, twfe = outputs(res)
    clean_table, clean_study, clean_cohorts, clean_twfe = clean_outputs()
    np.testing.assert_allclose(table, clean_table, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(study, clean_study, atol=1e-9)
    assert "ATT" in str(res.summary())
    assert len(res.cells) == len(DATA)
    assert len(cohorts) == len(clean_cohorts)
    np.testing.assert_allclose(twfe.std_errors, clean_twfe.std_errors)
    return res


TABLES = {
    "repeated index": lambda d: d.set_axis(d["region"].to_numpy()),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "index and columns": lambda d: d.set_index(INDEX, drop=False),
    "one level": lambda d: d.set_index("time"),
    "categorical": lambda d: d.astype({"unit": "category", "time": "category", "d": "category"}),
    "nullable": lambda d: d.astype(
        {"unit": "Int32", "time": "Int64", "d": "boolean", "y": "Float64"}
    ),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "mixed ids": lambda d: d.assign(unit=[u if u % 2 else f"u{u}" for u in d["unit"]]),
    "polars": pl.from_pandas,
    "lazy": lambda d: pl.from_pandas(d).lazy(),
    "pyarrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(form):
    assert_clean(TABLES[form](DATA))


def test_a_two_level_index_is_the_default():
    res = assert_clean(DATA.set_index(INDEX), None)
    assert res.cells.index.equals(DATA.set_index(INDEX).index)


TIMES = {
    "float": STEP / 4,
    "dates": MONTHS.dt.to_timestamp(),
    "zoned": MONTHS.dt.to_timestamp().dt.tz_localize("Europe/Zurich"),
    "periods": MONTHS,
    "ordered": pd.Categorical.from_codes(STEP, list("zyxwvutsrqponm"), ordered=True),
    "numbers as text": (STEP + 1).astype(str),
    "quarters": [f"{2000 + s // 4}Q{s % 4 + 1}" for s in STEP],
    "stata months": [f"{m.year}m{m.month}" for m in MONTHS],
    "month names": MONTHS.dt.strftime("%b %Y"),
    "day first": MONTHS.dt.to_timestamp(how="end").dt.strftime("%d/%m/%Y"),
}


@pytest.mark.parametrize("form", TIMES)
def test_time(form):
    data = DATA.assign(time=TIMES[form])
    assert_clean(data.sample(frac=1, random_state=0))
    trends = "y ~ d | unit[time]"
    assert fit(data, trends).att == pytest.approx(fit(DATA, trends).att)


@pytest.mark.parametrize("labels", [(False, True), (0.0, 1.0), ("FALSE", "TRUE"), ("no", "yes")])
def test_treatment(labels):
    assert_clean(DATA.assign(d=DATA["d"].map(dict(enumerate(labels)))))


def test_uneven_spacing_is_noted():
    res = fit(DATA.assign(time=DATA["time"] + 3 * (STEP > 5)))
    assert res.att == pytest.approx(fit(DATA).att)
    assert "2005" in " ".join(res.notes)


def test_a_file_with_loose_headers(tmp_path):
    path = tmp_path / "panel.csv"
    DATA.rename(columns=lambda name: f" {name.upper()}").to_csv(
        path, sep=";", decimal=",", index=False
    )
    assert_clean(path, formula="y ~ d + x1 + I(x2)")


@pytest.mark.filterwarnings("ignore::panelcf.PanelWarning")
@pytest.mark.parametrize(
    ("file", "formula", "index"),
    [
        ("turnout.dta", "turnout ~ policy_edr + policy_mail_in + policy_motor", ["abb", "year"]),
        ("turnout.rda", "turnout ~ policy_edr + policy_mail_in + policy_motor", ["abb", "year"]),
        ("hh2019.rda", "nat_rate_ord ~ indirect", ["bfs", "year"]),
        (
            "gs2020.rda",
            "general_sharetotal_A_all ~ cand_A_all + cand_H_all",
            ["district_final", "cycle"],
        ),
        ("sim_gsynth.rda", "Y ~ D + X1 + X2", ["id", "time"]),
    ],
)
def test_stata_and_r_files_give_their_csv_twins_results(shared, file, formula, index):
    path = shared / "data" / file
    ours, twin = (fect(formula, one, index, nboots=20) for one in (path, path.with_suffix(".csv")))
    np.testing.assert_allclose(ours.to_frame(), twin.to_frame(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: pd.concat([d, d[5:6]]), r"2 rows \(index 5, 5\) repeat a \(unit, time\) pair"),
        (lambda d: pd.concat([d] * 3), "repeated cross-sections"),
        (lambda d: d.assign(d=d["d"] * d["w"]), r"I\(d > 0\)"),
        (lambda d: d.assign(d=(2005 + d["region"]).where(d["unit"] < 9)), r"I\(time >= d\)"),
        (lambda d: d.assign(d=d["unit"] < 9), r"never varies within a unit.*d:I\(time >= 2007\)"),
        (lambda d: d.assign(d=0), "no treated observation"),
        (lambda d: d.assign(d=1), "no untreated observation"),
        (lambda d: d.assign(d=d["time"] > 2008), "no untreated unit is observed in their periods"),
        (lambda d: d.assign(x1=d["d"]), 'covariates "x1" are constant or collinear'),
        (lambda d: d.assign(x1=np.nan), 'No row is complete: "x1"'),
        (
            lambda d: d.assign(y=d["y"].mask(d.index == 7, -np.inf)),
            r"infinite in 1 row \(index 7\)",
        ),
        (lambda d: d.assign(time=d["time"].map(lambda t: chr(t - 1900))), "chronological"),
        (lambda d: d.assign(unit=None), "missing in every row"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.to_numpy(), "ndarray"),
        (lambda d: pd.concat([d, d["y"]], axis=1), '2 columns called "y"'),
    ],
)
def test_mistakes_in_the_data(change, message):
    with pytest.raises(PanelError, match=message):
        fit(change(DATA))


def test_the_log_of_zero():
    with pytest.raises(PanelError, match=r'"np.log\(region\)" is infinite .* log\(0\)'):
        fit(DATA, "y ~ d + np.log(region)")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ifect"}, 'Did you mean "ife"'),
        ({"method": "cfe"}, r"region\^year"),
        ({"method": "polynomial"}, r"unit\[poly\(year, 2\)\]"),
        ({"method": "bspline"}, r"unit\[bs\("),
        ({"r": 2}, 'Use method="ife"'),
        ({"method": "ife", "lam": 1}, 'Use method="mc"'),
        ({"method": "mc", "ridge": 1}, "ridge applies"),
        ({"method": "ife", "r": (3, 1)}, "backwards"),
        ({"method": "ife", "r": 1.5}, "whole number"),
        ({"method": "mc", "lam": -1}, "above 0"),
        ({"method": "ife", "cv": True}, "panelcf.CV"),
        ({"method": "mc", "vartype": "analytic"}, 'for method="fe", "ife", "gsynth" only'),
        ({"method": "ife", "vartype": "bjs"}, 'for method="fe" only'),
        ({"vartype": "jackknife", "ci_method": "percentile"}, 'needs vartype="bootstrap"'),
        ({"se": False, "vartype": "jackknife"}, "need standard errors"),
        ({"weights": "w", "fit_weights": "w"}, "not both"),
        ({"weights": DATA["w"]}, "name of one column"),
        ({"weights": "x1"}, "negative in"),
        ({"cluster": "time", "se": True}, "must nest units"),
        ({"force": "twoway"}, 'Did you mean "two-way"'),
        ({"alpha": 0.95}, "below 0.5"),
        ({"nboots": 1}, "at least 2"),
        ({"min_t0": 0}, "at least 1"),
        ({"min_t0": 14}, "Lower min_t0"),
        ({"seed": -1}, "at least 0"),
        ({"n_jobs": 0}, "-1 for all cores"),
    ],
)
def test_mistakes_in_the_options(options, message):
    with pytest.raises(PanelError, match=message):
        fit(DATA, **options)


@pytest.mark.parametrize("index", [None, "unit", ["unit"], ["unit", "unit"], ["unit", "year"]])
def test_mistakes_in_the_index(index):
    with pytest.raises(PanelError, match='index|no column "year"'):
        fect(FORMULA, DATA, index)


def test_a_timestamp_for_the_period_is_refused():
    data = make_panel(5000, 20)
    data["time"] = pd.Timestamp("2020") + pd.to_timedelta(data.index, "s")
    with pytest.raises(PanelError, match='500,000,000 cells.*Is "time" a timestamp'):
        fit(data)


@pytest.mark.parametrize("term", ["C(code)", "name", "C(unit):C(time)", "C(code + 1)"])
def test_a_covariate_with_too_many_levels_is_refused(term):
    data = make_panel(900, 40)
    data = data.assign(code=data.index, name=[f"n{row}" for row in data.index])
    with pytest.raises(PanelError, match='36,000 columns.*after "\\|"'):
        fit(data, f"y ~ d + {term}")


def test_spellings_of_one_number_are_two_ids_but_one_quantity(tmp_path):
    data = DATA.assign(x2=DATA["w"].round(1), w=1.0 + DATA["region"])
    written = data.assign(unit=[f"{1 + u // 15}.{1 + u % 15}" for u in data["unit"]])
    for name in ("time", "d", "x2", "w"):
        written[name] = [f"{v:.{1 + at % 2}f}" for at, v in enumerate(data[name])]
    written["region"] = data["region"].map({0: "1.1", 1: "1.10", 2: "1.2"})
    written.to_csv(tmp_path / "a.csv", index=False)
    formula = "y ~ d + x2 + C(region):x1"
    ours, clean = (fit(one, formula, weights="w") for one in (tmp_path / "a.csv", data))
    np.testing.assert_allclose(ours.params, clean.params)
    assert ours.n_units == 30


def test_match_column():
    assert match_column("year", ["Year", "year"]) == "year"
    assert match_column("year", pd.Index(["id", " YEAR\xa0"])) == " YEAR\xa0"
    assert match_column("2001", ["id", 2001]) == 2001


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["id", "years"], 'Did you mean "years"'),
        (["id", "x"], 'The columns are "id", "x"'),
        (["year", "year"], "2 columns"),
        (["Year", "YEAR"], 'any of the columns "Year", "YEAR"'),
        ([], "no columns"),
    ],
)
def test_unmatched_column(columns, message):
    with pytest.raises(PanelError, match=message):
        match_column("year", columns)
