import numpy as np
import pytest
from support import MODELS, dummies, fit, make_panel, paper_algorithm, quietly, two_way_design

from panelcf import ConvergenceWarning, IdentificationWarning, PanelError

FORCES = ["two-way", "unit", "time", "none"]


def keep(r):
    return lambda values, _: values * (np.arange(len(values)) < r)


def shrink(threshold, r=None):
    return lambda values, top: (
        np.maximum(values - threshold / top, 0) * (np.arange(len(values)) < (r or 99))
    )


@pytest.mark.parametrize("force", FORCES)
@pytest.mark.parametrize("shape", [(24, 14), (12, 28)])
def test_ife_is_the_papers_algorithm(force, shape):
    data = make_panel(*shape, missing=0.05, reversals=True)
    # Take out the effects that the model leaves out, so that two factors are the truth.
    for key in {"none": ["unit", "time"], "unit": ["time"], "time": ["unit"]}.get(force, []):
        data["y"] -= data.eval("y - 2 * d - x1 + 0.5 * x2").groupby(data[key]).transform("mean")
    res = fit(data, method="ife", r=2, force=force, ridge=0)
    expected = paper_algorithm(data, two_way_design(data, force=force), keep(2))
    np.testing.assert_allclose(res.resid, expected, atol=1e-5)


@pytest.mark.parametrize("force", FORCES)
@pytest.mark.parametrize("weights", [None, "w"])
def test_mc_is_the_papers_algorithm(force, weights):
    data = make_panel(20, 14, missing=0.05)
    res = fit(data, method="mc", lam=0.01, force=force, weights=weights)
    design = two_way_design(data, force=force)
    expected = paper_algorithm(data, design, shrink(0.01 * 20 * 14), data.get(weights))
    np.testing.assert_allclose(res.resid, expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(24, 14), (12, 28)])
def test_ridge_and_weights_shrink_the_kept_singular_values(shape):
    data = make_panel(*shape)
    res = fit(data, method="ife", r=2, ridge=1.5, weights="w")
    expected = paper_algorithm(data, two_way_design(data), shrink(1.5, 2), data["w"])
    np.testing.assert_allclose(res.resid, expected, atol=1e-5)
    assert res.ridge == pytest.approx(1.5)


@pytest.mark.parametrize(
    "term", ["region^time", "unit[time]", "time[z]", "region^time + unit[time]"]
)
@pytest.mark.parametrize("model", ["ife", "ridge", "mc"])
def test_absorbed_effects_with_factors(term, model):
    data = make_panel(24, 16, reversals=True, factors=1)
    columns = {
        "region^time": dummies(data["region"], data["time"]),
        "unit[time]": dummies(data["unit"]) * (data[["time"]].to_numpy() - 2007),
        "time[z]": dummies(data["time"]) * data[["z"]].to_numpy(),
    }
    design = np.hstack([two_way_design(data), *(columns[one] for one in term.split(" + "))])
    options, step = {
        "ife": ({"method": "ife", "r": 1}, keep(1)),
        "ridge": ({"method": "ife", "r": 1, "ridge": 2.0}, shrink(2.0, 1)),
        "mc": ({"method": "mc", "lam": 0.01}, shrink(0.01 * 24 * 16)),
    }[model]
    res = fit(data, f"y ~ d + x1 + x2 | {term}", **options)
    np.testing.assert_allclose(res.resid, paper_algorithm(data, design, step), atol=1e-5)


def test_gsynth_on_an_unbalanced_panel_follows_xu():
    data = make_panel(missing=0.08)
    res = fit(data, method="gsynth", r=2)
    controls = data[data.groupby("unit")["d"].transform("max") == 0]
    expected = paper_algorithm(controls, two_way_design(controls), keep(2))
    np.testing.assert_allclose(res.resid[controls.index], expected, atol=1e-5)
    own = data[data["unit"] == 0]
    rest = own["y"] - own[["x1", "x2"]] @ res.params[1:] - res.time_effects[own["time"]].to_numpy()
    basis = np.column_stack([np.ones(len(own)), res.factors.loc[own["time"]]])
    coefficients = np.linalg.lstsq(basis[own["d"] == 0], rest[own["d"] == 0], rcond=None)[0]
    np.testing.assert_allclose(res.resid[own.index], rest - basis @ coefficients, atol=1e-8)


def test_gsynth_drops_treated_units_whose_group_has_no_never_treated_unit():
    data = make_panel()
    data.loc[data["unit"] < 3, "region"] = 9
    res = quietly(fit, data, "y ~ d + x1 + x2 | region^time", method="gsynth", r=1)
    assert set(res.dropped["unit"]) == {0, 1, 2}
    clean = fit(data[data["unit"] >= 3], "y ~ d + x1 + x2 | region^time", method="gsynth", r=1)
    assert res.att == pytest.approx(clean.att)


def test_no_factor_and_a_large_penalty_are_fect():
    data = make_panel(missing=0.1)
    expected = fit(data, min_t0=5, nboots=20).to_frame()
    for options in ({"method": "ife", "r": 0}, {"method": "mc", "lam": 10}):
        res = fit(data, nboots=20, **options)
        assert res.r == 0
        np.testing.assert_allclose(res.to_frame(), expected, atol=1e-9)


@pytest.mark.parametrize("force", FORCES)
@pytest.mark.parametrize("model", MODELS)
def test_the_parts_add_up_to_the_counterfactual(model, force):
    data = make_panel(missing=0.05)
    res = quietly(fit, data, force=force, **MODELS[model])
    unit, time = data["unit"], data["time"]
    parts = res.unit_effects[unit].to_numpy() + res.time_effects[time].to_numpy()
    parts += (res.loadings.loc[unit].to_numpy() * res.factors.loc[time].to_numpy()).sum(axis=1)
    np.testing.assert_allclose(
        parts + data[["x1", "x2"]] @ res.params[1:], res.fittedvalues, atol=1e-8
    )
    np.testing.assert_allclose(res.factors.T @ res.factors / 14, np.eye(res.r), atol=1e-10)


def test_leverage_is_the_designs_formula():
    data = make_panel()
    res = fit(data, method="ife", r=2)
    own = data[data["unit"] == 1]
    g = np.column_stack([np.ones(14), res.factors])
    expected = np.diag(g @ np.linalg.inv(g[own["d"] == 0].T @ g[own["d"] == 0]) @ g.T)
    np.testing.assert_allclose(res.cells.loc[own.index, "leverage"], expected, rtol=1e-8)


def late_factor():
    """A factor that only shows after onset, so that treated units' loadings are guesses."""
    data = make_panel(factors=0).eval("d = 1 * ((unit < 15) & (time >= 2010))")
    return data.assign(y=data["y"] + 30 * data["z"] * (data["time"] >= 2010))


def test_an_undetermined_fit_is_penalised_with_a_warning():
    with pytest.warns(IdentificationWarning, match='leverage are .* lower r or method="mc"'):
        res = fit(late_factor(), method="ife", r=1)
    assert res.converged
    assert res.ridge > 0
    assert res.cells.query("treated")["leverage"].mean() <= 10
    assert "ridge penalty" in str(res.summary())
    with pytest.warns(IdentificationWarning, match="extrapolates badly"):
        again = fit(late_factor(), method="ife", r=1, ridge=res.ridge)
    assert again.att == pytest.approx(res.att, abs=1e-5)


def test_plain_least_squares_says_when_it_extrapolates():
    with pytest.warns(IdentificationWarning, match="extrapolates far"):
        assert fit(late_factor(), method="ife", r=1, ridge=0).ridge == 0


def test_leverage_from_trends_is_reported_and_never_penalised():
    data = make_panel(24, 30, factors=1).eval("d = 1 * ((unit < 8) & (time >= 2010))")
    res = fit(data, "y ~ d + x1 + x2 | unit[poly(time, 2)]", method="ife", r=1)
    assert res.ridge == 0
    assert res.cells.query("treated")["leverage"].mean() > 10
    assert any("extrapolates far" in note for note in res.notes)


def test_too_few_iterations_warn():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert not fit(make_panel(), method="mc", lam=0.002, max_iter=2).converged


def test_a_tiny_penalty_is_not_mistaken_for_convergence():
    data = make_panel()
    loose, tight = (fit(data, method="mc", lam=2e-5, tol=tol).att for tol in (1e-4, 1e-8))
    assert loose == pytest.approx(tight, abs=2e-3)


@pytest.mark.parametrize("model", MODELS)
def test_an_exact_fit(model):
    data = make_panel().eval("y = unit + 0.1 * time + x1 + 3 * d")
    assert fit(data, **MODELS[model]).att == pytest.approx(3, abs=1e-9)


@pytest.mark.parametrize("r", [13, (0, 40)])
def test_a_rank_that_the_data_cannot_carry(r):
    with pytest.raises(PanelError, match="cannot identify .* Use r=11 or less"):
        fit(make_panel(), method="ife", r=r)
