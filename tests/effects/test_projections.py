"""The regression of effects on doses and moderators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import (
    MODELS,
    dummies,
    fit,
    influence,
    least_squares,
    make_panel,
    make_survey,
    quietly,
    resample,
    two_way_design,
)

from panelcf import DroppedDataWarning, PanelError

TERMS = "dose + I(dose**2) + C(region)"


def dosed(data):
    dose = data["d"] * np.random.default_rng(0).uniform(0.2, 2, 100)[data["unit"]]
    return data.assign(dose=dose, y=data["y"] + 3 * dose)


@pytest.fixture(scope="module")
def data():
    return dosed(make_panel(60, factors=0))


@pytest.fixture(scope="module")
def res(data):
    return fit(data, nboots=50)


@pytest.mark.parametrize("weighting", ["cell", "unit"])
@pytest.mark.parametrize("make", [make_panel, make_survey])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_least_squares_on_the_effects(seed, make, weighting):
    data = dosed(make(24, seed=seed, reversals=seed == 1))
    res = quietly(fit, data, weights="w", cross_sections=True, vartype="analytic")
    design, fitted = two_way_design(data), (data["d"] == 0).to_numpy()
    rows = data.assign(effect=least_squares(design, data["y"], fitted, data["w"]))[~fitted]
    weight = rows["w"] / (rows.groupby("unit")["w"].transform("sum") if weighting == "unit" else 1)
    right = smf.wls("effect ~ dose + x1 + C(region)", rows, weights=weight).fit()
    found = quietly(res.effects, project="dose + x1 + C(region)", weighting=weighting)
    np.testing.assert_allclose(found.params, right.params[found.params.index])

    loading = np.zeros((len(right.params), len(data)))
    loading[:, ~fitted] = right.model.pinv_wexog * np.sqrt(weight.to_numpy())
    v, error = influence(design, data["y"], fitted, loading, data["w"])
    error[~fitted] = right.resid
    se = np.linalg.norm((v * error) @ dummies(data["unit"]), axis=1)
    np.testing.assert_allclose(found.bse, pd.Series(se, right.params.index)[found.params.index])


@pytest.mark.parametrize("method", [*MODELS, "sdid"])
def test_a_draw_is_a_literal_resample(method):
    data, options = dosed(make_panel(40)), MODELS.get(method, {"method": method})
    res = quietly(fit, data, nboots=3, tol=1e-10, **options)
    again = quietly(fit, resample(data, res, 2), tol=1e-10, **options).effects(project=TERMS)
    np.testing.assert_allclose(
        quietly(res.effects, project=TERMS).draws.iloc[2], again.params, atol=1e-4
    )


@pytest.mark.parametrize("vartype", ["bootstrap", "jackknife", "analytic", "parametric"])
def test_on_a_dummy_it_is_the_difference_of_two_groups(data, vartype):
    res = fit(data.eval("odd = unit % 2"), vartype=vartype)
    slope, gap = res.effects(project="odd"), res.effects(by="odd").t_test([-1, 1])
    assert [slope.params["odd"], slope.bse["odd"]] == pytest.approx([gap.effect[0], gap.sd[0]])


def test_the_ways_to_name_the_terms(data, res):
    right, cut = res.effects(project="dose + z").params, 1.0
    for project in (["dose", "z"], [data["dose"], "z"], "~ dose + z", ("dose", data["z"][::-1])):
        np.testing.assert_allclose(res.effects(project=project).params, right)
    assert res.effects(project="I(dose - cut)").params.iloc[0] == pytest.approx(
        res.effects(project="dose").params @ [1, cut]
    )
    # Terms see the treated rows alone, where the dose is positive.
    assert res.effects(project="center(np.log(dose))").params.iloc[0] == pytest.approx(res.att)
    treated = res.cells.query("treated")
    slope = np.polyfit(treated["onset"].astype(float), treated["effect"], 1)[0]
    assert res.effects(project="onset").params["onset"] == pytest.approx(slope)


def test_a_series_never_replaces_the_column_that_it_came_from(data, res):
    right = res.effects(project="I(dose**2) + dose").params
    np.testing.assert_allclose(res.effects(project=[data["dose"] ** 2, "dose"]).params, right)


def test_what_it_leaves_out_is_said(data):
    data = data.assign(holed=data["dose"].mask(data["unit"] == 0), twice=2 * data["dose"])
    res = fit(data, nboots=50)
    with pytest.warns(DroppedDataWarning, match='treated observations without "holed"'):
        holed = res.effects(project="holed")
    np.testing.assert_allclose(
        holed.params, res.effects(project="dose", where=data["unit"] > 0).params
    )
    with pytest.warns(DroppedDataWarning, match='or earlier terms: "twice"'):
        assert len(res.effects(project="dose + twice")) == 2


def test_a_term_that_rests_on_one_cluster_has_no_standard_error(data):
    res = fit(data.eval("lone = 1 * (unit == 3)"), vartype="analytic")
    assert res.effects(project="lone").bse.isna().tolist() == [False, True]


def test_the_plot_traces_one_variable(res):
    effects = res.effects(project="dose + I(dose**2)")
    ax = effects.plot()
    x, y = next(line for line in ax.lines if line.get_label() == "Projection").get_data()
    np.testing.assert_allclose(y, np.polyval(effects.params[::-1], x))
    assert ax.get_xlabel() == "dose"
    assert res.effects(project=TERMS).plot().get_xlabel().startswith("Coefficient")
    assert effects.select("dose").plot().get_xlabel().startswith("Coefficient")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"project": "dose", "by": "region"}, "neither by nor scale"),
        ({"project": "dose", "scale": "log"}, "neither by nor scale"),
        ({"project": "dose - 1"}, "adds a constant"),
        ({"project": "y ~ dose"}, "adds a constant"),
        ({"project": []}, "adds a constant"),
        ({"project": "d"}, "the same in every treated"),
        ({"project": "lag(dose)"}, "cannot compute a lag"),
        ({"project": "dosage"}, "dosage"),
        ({"project": 3}, "must be a column"),
    ],
)
def test_refusals(res, options, message):
    with pytest.raises(PanelError, match=message):
        res.effects(**options)


def test_the_refusal_of_a_dose_shows_the_way(data):
    with pytest.raises(PanelError, match=r'I\(dose > 0\).*effects\(project="dose"\)'):
        fit(data, "y ~ dose")
    slope = fit(data, "y ~ I(dose > 0) + x1 + x2").effects(project="dose").params["dose"]
    assert slope == pytest.approx(3, abs=0.3)
