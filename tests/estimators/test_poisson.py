"""Poisson imputation, against statsmodels' GLM on dummy variables and literal resamples."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import SHARED
from formulaic import model_matrix
from scipy.linalg import qr
from support import fit as fit_linear
from support import make_panel, make_survey, quietly, resample

from panelcf import ConvergenceWarning, IdentificationWarning, PanelError, fect

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.InferenceWarning")

FILE = SHARED / "reference" / "counts.json"
CASES = {case["name"]: case for case in json.loads(FILE.read_text())} if FILE.exists() else {}
TWO_WAY = "x1 + x2 + C(unit) + C(time)"
#: Our right side and options, and the same model with dummies.
MODELS = {
    "two-way": ("x1 + x2", {}, TWO_WAY),
    "no covariates": ("1", {}, "C(unit) + C(time)"),
    "units": ("x1", {"force": "unit"}, "x1 + C(unit)"),
    "periods": ("x1", {"force": "time"}, "x1 + C(time)"),
    "constant": ("x1", {"force": "none"}, "x1"),
    "groups": ("x1 | region^time", {}, "x1 + C(unit) + C(region):C(time)"),
    "slopes": ("x1 | time[z]", {}, "x1 + C(unit) + C(time) + C(time):z"),
    "trends": ("x1 | unit[time]", {}, "x1 + C(unit) + C(time) + C(unit):I(time - 2000)"),
}


def fit(data, formula="y ~ d + x1 + x2", **options):
    return fit_linear(data, formula, family="poisson", **options)


def counts(data, seed=0, level=1.0):
    """Give a panel overdispersed counts, an exposure, and units of very different sizes."""
    rng = np.random.default_rng(seed)
    data = data.assign(pop=rng.uniform(0.5, 2, len(data)))
    index = level + 0.6 * data["z"] + 0.3 * data["x1"] - 0.2 * data["x2"] - 0.3 * data["d"]
    mean = data["pop"] * np.exp(index + 0.2 * np.sin(data["time"]))
    return data.assign(y=rng.poisson(mean * rng.gamma(5, 0.2, len(data))))


def glm(data, terms=TWO_WAY, fitted=None, weights=None, exposure=None):
    """Return the means of all rows, and the coefficients, from a fit to the ``fitted`` ones."""
    design = pd.DataFrame(model_matrix(terms, data, ensure_full_rank=False))
    fitted = (data["d"] == 0 if fitted is None else fitted).to_numpy()
    _, triangle, order = qr(design[fitted].to_numpy(float), mode="economic", pivoting=True)
    design = design.iloc[:, np.sort(order[: (np.abs(triangle.diagonal()) > 1e-8).sum()])]
    size, weight = (
        np.ones(len(data)) if c is None else data[c].to_numpy() for c in (exposure, weights)
    )
    found = sm.GLM(
        data["y"][fitted],
        design[fitted],
        sm.families.Poisson(),
        exposure=size[fitted],
        var_weights=weight[fitted],
    ).fit(tol=1e-13)
    return size * np.exp(design @ found.params), found.params


@pytest.mark.parametrize("name", CASES or ["absent"])
def test_reference_values(shared, name):
    case = CASES[name]
    expected, close = case["expected"], {"abs": case["tolerance"]["estimate"]}
    res = fect(
        case["formula"], shared / "data" / case["data"], case["index"], se=False, **case["options"]
    )
    assert res.att == pytest.approx(expected["att"], **close)
    assert res.effects().params.item() == pytest.approx(expected["proportional"], abs=1e-7)
    study = res.dynamic(scale="level").params[expected["onset"]["period"]]
    assert study.tolist() == pytest.approx(expected["onset"]["estimate"], **close)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", MODELS)
def test_it_is_the_glm_on_weighted_unbalanced_panels_with_zeros(model, seed):
    right, options, terms = MODELS[model]
    data = counts(make_panel(24, seed=seed, missing=0.1, reversals=bool(seed % 2)), seed, 1.5)
    res = fit(data, f"y ~ d + {right}", weights="w", exposure="pop", **options)
    mean, coefficients = glm(data, terms, weights="w", exposure="pop")
    assert (data["y"] == 0).sum() > 10
    assert res.converged
    np.testing.assert_allclose(res.fittedvalues, mean, rtol=1e-7)
    np.testing.assert_allclose(res.predict(data.drop(columns=["y", "d"])), mean, rtol=1e-7)
    np.testing.assert_allclose(res.params[1:], coefficients[res.params.index[1:]], rtol=1e-7)
    w = data["w"] * data["d"]
    assert res.att == pytest.approx(w @ (data["y"] - mean) / w.sum(), rel=1e-7)
    assert res.effects().params.item() == pytest.approx(w @ data["y"] / (w @ mean) - 1, rel=1e-7)


@pytest.mark.parametrize("model", ["two-way", "no covariates", "groups"])
def test_cross_sections_are_the_glm_on_their_rows(model):
    right, _, terms = MODELS[model]
    data = counts(make_survey())
    options = {"fit_weights": "w", "agg_weights": "v", "exposure": "pop", "cross_sections": True}
    res = fit(data, f"y ~ d + {right}", **options)
    mean = glm(data, terms, weights="w", exposure="pop")[0]
    np.testing.assert_allclose(res.fittedvalues, mean, rtol=1e-7)
    np.testing.assert_allclose(res.predict(data), mean, rtol=1e-7)
    treated = data.assign(observed=data["v"] * data["y"], imputed=data["v"] * mean).query("d == 1")
    totals = treated.groupby("sex")[["observed", "imputed", "v"]].sum()
    np.testing.assert_allclose(res.effects("sex").params, totals.eval("observed / imputed - 1"))
    assert res.att == pytest.approx(
        (totals["observed"] - totals["imputed"]).sum() / totals["v"].sum()
    )
    line = np.polyfit(
        treated["x1"], treated.eval("(observed - imputed) / v"), 1, w=treated["v"] ** 0.5
    )
    np.testing.assert_allclose(res.effects(project="x1").params, line[::-1])


def test_the_effects_are_logs_that_add_up():
    data = counts(make_panel())
    res = fit(data, exposure="pop")
    index = res.unit_effects[data["unit"]].to_numpy() + res.time_effects[data["time"]].to_numpy()
    index += data[["x1", "x2"]] @ res.params[1:]
    np.testing.assert_allclose(data["pop"] * np.exp(index), res.fittedvalues)


def test_anticipation_and_carryover_stay_out_of_the_fit():
    data = counts(make_panel(reversals=True), level=2)
    res = fit(data, anticipation=1, carryover_rm=1)
    beside = [data.groupby("unit")["d"].shift(k, fill_value=0) for k in (-1, 0, 1)]
    np.testing.assert_allclose(res.fittedvalues, glm(data, fitted=sum(beside) == 0)[0], rtol=1e-7)


@pytest.mark.parametrize("factor", [1e-9, 1e12])
def test_the_outcomes_unit_does_not_matter(factor):
    data = counts(make_panel(), level=2)
    res, scaled = (fit(one, nboots=20) for one in (data, data.assign(y=data["y"] * factor)))
    pd.testing.assert_frame_equal(scaled.dynamic().to_frame(), res.dynamic().to_frame())
    np.testing.assert_allclose(scaled.bse / [factor, 1, 1], res.bse)


def test_a_strong_covariate_and_units_of_very_different_sizes():
    data = make_panel().eval("x1 = 22000 + x1")
    data["y"] = np.exp(4 * (data["x1"] - 22000) + 3 * data["z"] + np.sin(data["time"]))
    res = fit(data, "y ~ d + x1")
    assert res.converged
    np.testing.assert_allclose(res.fittedvalues, data["y"], rtol=1e-7)


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fit(counts(make_panel(), level=2), max_iter=2).converged


@pytest.mark.parametrize("kind", ["unit", "period", "group"])
def test_a_level_of_zeros_is_imputed_as_zero(kind):
    data = counts(make_panel(), level=2)
    touched = data.eval(
        {"unit": "unit == 1", "period": "time == 2012", "group": "region == 1 and time == 2012"}[
            kind
        ]
    )
    data.loc[touched & (data["d"] == 0), "y"] = 0
    right, _, terms = MODELS["groups" if kind == "group" else "two-way"]
    with pytest.warns(
        IdentificationWarning, match=f"gives {touched.sum()} rows an imputed value of zero"
    ):
        res = fit(data, f"y ~ d + {right}", nboots=20)
    mean = glm(data[~touched], terms)[0].reindex(data.index, fill_value=0)
    np.testing.assert_allclose(res.fittedvalues, mean, rtol=1e-7)
    np.testing.assert_allclose(res.predict(data), mean, rtol=1e-7)
    assert res.separated.index.equals(data.index[touched])
    assert res.effects().params.item() == pytest.approx(
        data["d"] @ data["y"] / (data["d"] @ mean) - 1
    )
    assert res.converged
    assert np.isfinite(res.to_frame()).all(axis=None)
    assert "Proportional" in str(res)


def test_a_group_with_nothing_imputed_has_no_proportional_effect():
    data = counts(make_panel(), level=2).eval("y = y * ((unit != 1) | (d == 1))")
    res = quietly(fit, data, vartype="analytic")
    effects = quietly(res.effects, "unit")
    assert effects.params.isna().tolist() == [False, True] + [False] * 13
    assert "no proportional effect for 1 of" in " ".join(str(effects).split())
    assert res.unit_effects[1] == -np.inf


@pytest.mark.parametrize("survey", [False, True])
@pytest.mark.parametrize("right", ["rare", "a + b"])
def test_covariates_that_separate_zeros(right, survey):
    data = counts(make_survey() if survey else make_panel(), level=2)
    rare = np.random.default_rng(1).random(len(data)) < 0.08
    data = data.assign(rare=1 * rare, a=data["x2"] + rare, b=data["x2"])
    data.loc[rare & (data["d"] == 0), "y"] = 0
    with pytest.warns(IdentificationWarning, match=f'finite slope for "{right.split()[-1]}"'):
        res = fit(data, f"y ~ d + x1 + {right}", cross_sections=survey, nboots=10)
    terms = TWO_WAY if right != "rare" else "x1 + C(unit) + C(time)"
    mean = glm(data[~rare], terms)[0].reindex(data.index, fill_value=0)
    np.testing.assert_allclose(res.fittedvalues, mean, rtol=1e-7)
    assert res.att == pytest.approx((data["y"] - mean)[data["d"] == 1].mean())
    assert res.converged
    assert np.isfinite(res.to_frame()).all(axis=None)
    if right == "rare":
        np.testing.assert_allclose(res.predict(data), mean, rtol=1e-7)


def test_a_counterfactual_that_would_be_infinite_is_dropped():
    data = counts(make_panel(), level=2)
    before = data[(data["d"] == 0) & (data["unit"] < 2)].groupby("unit")
    # One trend falls from a single count to zeros, and the other rises from zeros to one.
    data.loc[before.get_group(0).index[1:].append(before.get_group(1).index[:-1]), "y"] = 0
    res = quietly(fit, data, "y ~ d | unit[time]")
    assert res.dropped.index.equals(data.query("unit == 1 and d == 1").index)
    assert set(res.dropped["reason"]) == {"separated zeros leave no finite counterfactual"}
    assert (res.cells.query("unit == 0 and treated")["counterfactual"] == 0).all()
    rest = data.query("unit > 1")
    mean = glm(rest, "C(unit) + C(time) + C(unit):I(time - 2000)")[0]
    np.testing.assert_allclose(res.fittedvalues[rest.index], mean, rtol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_very_sparse_panels_reach_the_limit_of_the_likelihood(seed):
    data = counts(make_panel(12, 8, seed=seed, missing=0.1), seed, level=-1.3)
    res = quietly(fit, data, "y ~ d + x1")
    cells = res.cells.query("not treated")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mean = glm(data, "x1 + C(unit) + C(time)")[0]
    assert res.converged
    np.testing.assert_allclose(cells["counterfactual"], mean[cells.index], atol=1e-5)


@pytest.mark.parametrize(
    ("right", "level", "survey"),
    [
        ("x1", 2, False),
        ("x1", -1.5, False),
        ("x1 + rare", 0, False),
        ("x1 | unit[time]", 0, False),
        ("x1", 0, True),
    ],
)
def test_a_draw_is_the_fit_to_a_literal_resample(right, level, survey):
    data = counts(make_survey() if survey else make_panel(20, 10), level=level)
    data["rare"] = 1 * (np.random.default_rng(2).random(len(data)) < 0.03)
    options = {"formula": f"y ~ d + {right}", "exposure": "pop", "cross_sections": survey}
    res = quietly(fit, data, nboots=8, tol=1e-10, **options)
    kept = data.drop(res.dropped.index)
    literal = [quietly(fit, resample(kept, res, draw), **options) for draw in range(8)]
    for scale in ("level", "proportional"):
        expected = [one.effects(scale=scale).params.item() for one in literal]
        np.testing.assert_allclose(res.effects(scale=scale).draws["ATT"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "survey"), [("x1", False), ("x1 | time[z]", False), ("x1", True)]
)
def test_the_analytic_variance_is_the_derivative_in_each_clusters_weight(right, survey):
    data = counts(make_survey(10, 7) if survey else make_panel(10, 8, missing=0.05))
    data.loc[data["unit"] == 9, "y"] = 0
    options = {"weights": "w", "exposure": "pop", "cross_sections": survey}

    def estimates(res):
        parts = res, res.effects(), res.effects(project="x2")
        return np.concatenate([one.params for one in parts]), np.concatenate(
            [one.bse for one in parts]
        )

    def moved(unit, step):
        weighted = data.assign(w=data["w"] * (1 + step * (data["unit"] == unit)))
        return estimates(fit(weighted, f"y ~ d + {right}", tol=1e-11, **options))[0]

    influence = [(moved(unit, 1e-5) - moved(unit, -1e-5)) / 2e-5 for unit in range(10)]
    se = estimates(fit(data, f"y ~ d + {right}", vartype="analytic", **options))[1]
    np.testing.assert_allclose(se, np.linalg.norm(influence, axis=0), rtol=1e-5)


def test_it_pickles():
    res = fit(counts(make_survey()), cross_sections=True, nboots=10)
    assert str(pickle.loads(pickle.dumps(res)).dynamic()) == str(res.dynamic())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("y = y - 1", {}, "zero or more"),
        ("y = y * d", {}, "zero in every untreated"),
        ("pop = pop * (unit > 0)", {"exposure": "pop"}, "zero or negative"),
        ("y = y", {"exposure": "absent"}, "absent"),
        ("y = y", {"vartype": "bjs"}, 'not for family="poisson"'),
        ("y = y", {"r": 2}, "number of factors"),
        *(("y = y", {"method": m}, 'method="fe" only') for m in ("ife", "mc", "sc", "auto")),
    ],
)
def test_mistakes_are_refused(change, options, message):
    with pytest.raises(PanelError, match=message):
        fit(counts(make_panel()).eval(change), **options)


def test_a_linear_model_takes_no_exposure():
    with pytest.raises(PanelError, match='exposure needs family="poisson"'):
        fit_linear(counts(make_panel()), exposure="pop")


def test_a_refit_on_the_never_treated_takes_the_period_effects_from_them():
    data = counts(make_panel(), level=2)
    whole = fit(data, "y ~ d")._fit
    refit = whole.hold_out(whole.panel.onset == 0, donors_only=True)
    y, fitted = whole.panel.y, refit.problem.weight > 0
    growth = y[15:].sum(axis=0)
    mean = growth * ((y * fitted).sum(axis=1) / (fitted @ growth))[:, None]
    np.testing.assert_allclose(y - refit.effect, mean, rtol=1e-7)
