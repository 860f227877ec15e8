"""Synthetic control and its augmented form, against their definitions and published values."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import SHARED
from scipy.optimize import minimize
from support import INDEX, block, fit, make_panel, quietly, resample

from panelcf import CV, IdentificationWarning, PanelError, backtest, compare, datasets, fect
from panelcf.cli import main
from panelcf.optimize.simplex import least_norm_weights

pytestmark = pytest.mark.filterwarnings("ignore:The fit before treatment is poor")

FILE = SHARED / "reference" / "synthetic.json"
CASES = {case["name"]: case for case in json.loads(FILE.read_text())} if FILE.exists() else {}
PREDICTORS = {"x1": (2001, 2005), "z": None, "y": [2003, 2007]}


def wide(data, column="y"):
    return data.pivot(index="time", columns="unit", values=column)


def staggered(n=20, seed=0):
    return make_panel(n, 14, seed=seed).eval("d = 1 * ((unit < 5) & (time >= 2008 + unit % 2))")


def assert_optimal(gaps, weights):
    """The Karush-Kuhn-Tucker conditions of least squares over the simplex."""
    gradient, size = gaps.T @ gaps @ weights, np.abs(gaps).max() ** 2
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert gradient[weights > 0].max() - gradient.min() < 1e-9 * size


@pytest.mark.parametrize("name", CASES or ["absent"])
def test_published_values(shared, name):
    case = CASES[name]
    options, expected, tolerance = dict(case["options"]), case["expected"], case["tolerance"]
    if "predictors" in options:
        options["predictors"] = {
            column: tuple(span.values()) if isinstance(span, dict) else span
            for column, span in options["predictors"].items()
        }
    res = fect(case["formula"], shared / "data" / case["data"], case["index"], se=False, **options)
    assert res.att == pytest.approx(expected["att"], abs=tolerance["estimate"])
    if "weights" in expected:
        weights = res.implied_weights(by="unit").iloc[:, 0]
        published = pd.Series(expected["weights"]).reindex(weights.index, fill_value=0)
        np.testing.assert_allclose(weights, published, atol=tolerance["weight"])
    if "rmspe" in expected:
        test = res.permutation_test(statistic="rmspe_ratio")
        found = res.rmspe, test.estimate, test.pvalue
        wanted = [expected[key] for key in ("rmspe", "rmspe_ratio", "permutation_pvalue")]
        assert found == pytest.approx(wanted, abs=tolerance["estimate"])
        assert list(test.placebos.index[:3]) == ["Missouri", "Virginia", "California"]


def test_cross_validation_chooses_augsynths_penalty(shared):
    file = shared / "data" / "kansas.csv"
    res = fect("lngdpcapita ~ treated", file, ["state", "year_qtr"], "asc", se=False)
    assert res.ridge == pytest.approx(0.078662228)


@pytest.mark.parametrize("seed", range(12))
def test_each_cohorts_weights_are_optimal_and_give_the_att(seed):
    data = staggered(n=(8, 20, 90)[seed % 3], seed=seed)
    data["y"] = (data["y"] + 1000 * (seed % 2)) * 10.0 ** (seed - 6)
    res, y, effects = fit(data, "y ~ d", method="sc"), wide(data), []
    for start, weights in res.implied_weights(by="unit").items():
        units = [unit for unit in range(5) if 2008 + unit % 2 == start]
        gaps = y[weights.index].sub(y[units].mean(axis=1), axis=0)
        assert_optimal(gaps.loc[: start - 1].to_numpy(), weights.to_numpy())
        effects += list(-gaps.loc[start:] @ weights) * len(units)
    assert res.att == pytest.approx(np.mean(effects))


@pytest.mark.parametrize("seed", range(6))
def test_among_equal_fits_the_weights_have_the_least_norm(seed):
    gaps = np.random.default_rng(seed).normal(size=(3, 25))
    weights, unique = least_norm_weights(gaps, np.ones(25))
    exact = {"type": "eq", "fun": lambda w: np.append(gaps @ w, w.sum() - 1)}
    least = minimize(
        lambda w: w @ w, weights * 0 + 0.04, bounds=[(0, 1)] * 25, constraints=exact, tol=1e-14
    )
    assert not unique
    assert_optimal(gaps, weights)
    np.testing.assert_allclose(weights, least.x, atol=1e-6)


def test_twin_donors_share_their_weight_and_a_note_says_so():
    data = block(1, 6)
    alone = fit(data, "y ~ d", method="sc")
    weights = alone.implied_weights(by="unit")[2008]
    twin = data[data["unit"] == weights.idxmax()].assign(unit=99)
    res = fit(pd.concat([data, twin]), "y ~ d", method="sc")
    assert res.implied_weights(by="unit").loc[99, 2008] == pytest.approx(weights.max() / 2)
    assert "not unique" in " ".join(res.notes)
    assert "not unique" not in " ".join(alone.notes)


@pytest.mark.parametrize("ridge", [0.1, 30.0, 1e12])
def test_asc_is_sc_plus_a_ridge_regressions_correction(ridge):
    data = block(2, 15)
    y, plain = wide(data), fit(data, "y ~ d", method="sc")
    donors = y.iloc[:, 2:].sub(y.iloc[:, 2:].mean(axis=1), axis=0).to_numpy()
    before, after = donors[:8], donors[8:].mean(axis=0)
    slopes = np.linalg.solve(before @ before.T + ridge * np.eye(8), before @ after)
    imbalance = plain.dynamic().params.loc[:0].to_numpy()
    res = fit(data, "y ~ d", method="asc", ridge=ridge)
    assert res.att == pytest.approx(plain.att - imbalance @ slopes)
    assert res.ridge == ridge


def test_fixed_predictor_weights_solve_the_weighted_match():
    data, given = block(1, 7), np.array([4.0, 1, 2, 3])
    res = fit(data, "y ~ d", method="sc", predictors=PREDICTORS, predictor_weights=given)
    rows = [wide(data, "x1").loc[2001:2005].mean(), wide(data, "z").mean()]
    table = np.array([*rows, *wide(data).loc[[2003, 2007]].to_numpy()])
    scaled = table / table.std(axis=1, keepdims=True) * np.sqrt(given)[:, None]
    weights = res.implied_weights(by="unit")[2008].to_numpy()
    assert_optimal(scaled[:, 1:] - scaled[:, :1], weights)
    expected = np.transpose([table[:, 0], table[:, 1:] @ weights, table[:, 1:].mean(axis=1)])
    np.testing.assert_allclose(res.balance(), expected)
    assert list(res.balance().index) == ["x1, 2001 to 2005", "z", "y, 2003", "y, 2007"]


def test_the_search_improves_on_equal_weights_and_can_be_repeated_from_its_answer():
    options = {"formula": "y ~ d", "method": "sc", "predictors": PREDICTORS}
    data = block(1, 7)
    res, equal = fit(data, **options), fit(data, **options, predictor_weights=[1] * 4)
    assert fit(data, "y ~ d", method="sc").rmspe <= res.rmspe + 1e-9 < equal.rmspe
    again = fit(data, **options, predictor_weights=res.implied_weights(by="predictor"))
    assert again.att == pytest.approx(res.att)
    shuffled = data.assign(unit=-data["unit"]).sample(frac=1, random_state=0)
    assert fit(shuffled, **options).att == pytest.approx(res.att)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "sc"},
        {"method": "sc", "weights": "size"},
        {"method": "asc", "ridge": 2.0},
        {"method": "sc", "predictors": PREDICTORS, "predictor_weights": [1, 2, 3, 4]},
    ],
)
@pytest.mark.parametrize("formula", ["y ~ d", "y ~ d + x2"])
def test_a_draw_is_the_fit_to_a_literal_resample(formula, options):
    data = staggered().eval("size = 1 + unit % 4")
    res = quietly(fit, data, formula, nboots=4, vartype="bootstrap", **options)
    literal = [fit(resample(data, res, draw), formula, **options).att for draw in range(4)]
    np.testing.assert_allclose(res.effects().draws.to_numpy().ravel(), literal, atol=1e-7)


@pytest.mark.parametrize("options", [{"method": "sc"}, {"method": "asc", "ridge": 2.0}])
def test_placebo_draws_are_the_fits_to_each_donor(options):
    data = block(1, 12)
    donors = data.query("unit > 0")
    each = [
        fit(donors.eval(f"d = 1 * ((unit == {u}) & (time >= 2008))"), "y ~ d", **options).att
        for u in range(1, 13)
    ]
    res = fit(data, "y ~ d", nboots=200, **options)
    draws = np.unique(res.effects().draws.to_numpy().round(9))
    np.testing.assert_allclose(draws - res.att, np.sort(each), atol=1e-7)


def test_a_weight_counts_as_copies_of_a_treated_unit():
    data = block(3, 12)
    copied = pd.concat([data, data.query("unit == 0").assign(unit=99)])
    res = fit(data.eval("w = 1 + (unit == 0)"), "y ~ d", method="sc", weights="w")
    assert res.att == pytest.approx(fit(copied, "y ~ d", method="sc").att)


@pytest.mark.parametrize("method", ["sc", "asc"])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"agg_weights": "w"}])
def test_implied_weights_give_the_mean_counterfactual(method, options):
    data = staggered()
    res, rows = fit(data, "y ~ d", method=method, **options), data["d"].eq(1) & data["unit"].lt(3)
    weights = res.implied_weights(where=data["unit"] < 3)
    mean = np.average(res.fittedvalues[rows], weights=data["w"][rows] if options else None)
    assert weights["weight"] @ data["y"][weights.index] == pytest.approx(mean)
    assert "time_weight" not in weights


def test_a_unit_beyond_its_donors_gets_a_warning_whose_advice_works():
    data = block(1, 20)
    data["y"] = 12 * (data["unit"] == 0) + data["z"] + data["w"] / 4 + 2 * data["d"]
    with pytest.warns(IdentificationWarning, match='poor for 0, .*"asc".*"sdid"'):
        assert fit(data, "y ~ d", method="sc").att > 8
    for method in ("asc", "sdid"):
        assert quietly(fit, data, "y ~ d", method=method).att == pytest.approx(2, abs=1)
    california = fect(
        "cigsale ~ treated", datasets.load("prop99"), ["state", "year"], "sc", se=False
    )
    assert not california.notes
    with pytest.warns(IdentificationWarning, match="predictors do not capture the outcome"):
        california.model.fit("sc", predictors=["beer"])


@pytest.mark.parametrize("null", [0, 1.5])
def test_the_conformal_p_value_by_hand(null):
    data = make_panel(8, 24, treated=0).eval("d = 1 * ((unit == 0) & (time >= 2020))")
    y = wide(data.eval(f"y = y - {null} * d")).to_numpy()
    gaps = y[:, :1] - y[:, 1:]
    residuals = gaps @ least_norm_weights(gaps, np.ones(7))[0]
    sizes = np.abs([np.roll(residuals, k)[-4:].mean() for k in range(24)])
    test = fit(data, "y ~ d", method="sc").conformal_test(null)
    assert test.pvalue == pytest.approx(np.mean(sizes >= sizes[0]))


@pytest.mark.parametrize("predictors", [None, PREDICTORS])
def test_the_placebo_test_is_a_backdated_fit_that_cannot_see_the_hidden_periods(predictors):
    data = block(1, 7)
    res = fit(data, "y ~ d", method="sc", predictors=predictors)
    backdated = data.query("time < 2008").eval("d = 1 * ((unit == 0) & (time >= 2006))")
    earlier = predictors and predictors | {"y": [2003]}
    expected = fit(backdated, "y ~ d", method="sc", predictors=earlier).att
    assert res.placebo_test(2).estimate == pytest.approx(expected)


@pytest.mark.usefixtures("rough_figures")
@pytest.mark.parametrize(
    "options", [{"method": "asc"}, {"method": "sc"}, {"method": "sc", "predictors": PREDICTORS}]
)
def test_what_every_result_offers(options, tmp_path):
    data = staggered(24)
    res = quietly(fit, data, "y ~ d", nboots=15, **options)
    assert all(
        (one.bse > 0).all() for one in (res.dynamic().select(slice(1, 4)), res.effects("cohort"))
    )
    assert set(quietly(res.diagnose, pretrend_periods=2).tests) == {"placebo", "pretrend"}
    models = {"FEct": fit(data, "y ~ d"), "synthetic": res}
    assert f"{res.att:.3f}" in str(compare(models, digits=3))
    scores = backtest(models, folds=2)
    assert np.isfinite(scores.to_frame()["rmse"]).all()
    res.report(file := tmp_path / "report.html", diagnostics=False, backtest=scores)
    page = file.read_text("utf-8")
    assert ("Predictor Balance" in page) == ("predictors" in options)
    assert "Pre-treatment RMSPE" in page


def test_the_command_reads_predictors(tmp_path, capsys):
    data = block(1, 7)
    data.to_csv(file := tmp_path / "panel.csv", index=False)
    flags = "--method sc --no-se --json --backtest fe --predictors x1=2001..2005 z y=2003,2007"
    assert main([str(file), "y ~ d", "--index", *INDEX, *flags.split()]) == 0
    found, res = (
        json.loads(capsys.readouterr().out),
        fit(data, "y ~ d", method="sc", predictors=PREDICTORS),
    )
    assert found["att"]["estimate"] == pytest.approx(res.att)
    weights = [one["weight"] for one in found["unit_weights"]]
    assert weights == pytest.approx(res.implied_weights(by="unit")[2008].tolist())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictors": {"y": [2009]}}, "measured before treatment"),
        ({"predictors": {"y": (1980, 1990)}}, "selects no period"),
        ({"predictors": {"y": (2001, 2002, 2003)}}, "a tuple"),
        ({"predictors": ["absent"]}, "absent"),
        ({"predictors": ["gapped"]}, r"no value before 2008 for 1 unit \(3\)"),
        ({"predictors": ["time"]}, "the same for all units"),
        ({"predictors": []}, "list of column names"),
        ({"predictors": ["z", "z"]}, "more than once"),
        ({"predictors": ["z", "x1"], "predictor_weights": [1]}, "each of the 2"),
        ({"predictors": ["z", "x1"], "predictor_weights": [1, -1]}, "predictor_weights"),
        ({"predictor_weights": [1]}, "needs predictors"),
        ({"predictors": ["z"], "method": "asc"}, 'applies to method="sc"'),
        ({"ridge": 1}, "ridge applies"),
        ({"method": "asc", "cv": CV()}, "Leave cv out"),
        ({"force": "unit"}, "takes no force"),
        ({"vartype": "analytic"}, "analytic"),
    ],
)
def test_mistakes_are_refused(options, message):
    data = block(1, 7)
    data["gapped"] = data["z"].where(data["unit"] != 3)
    with pytest.raises(PanelError, match=message):
        fit(data, "y ~ d", **{"method": "sc"} | options)


def test_the_command_reads_predictor_weights(tmp_path, capsys):
    block(1, 7).to_csv(file := tmp_path / "panel.csv", index=False)
    flags = "--method sc --no-se --json --predictors x1 z --predictor-weights 1 3"
    assert main([str(file), "y ~ d", "--index", *INDEX, *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)["predictor_weights"]
    assert {one["term"]: one["weight"] for one in found} == {"x1": 0.25, "z": 0.75}
