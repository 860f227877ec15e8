import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import MODELS, fit, make_panel, quietly

from panelcf import PanelError


def test_one_treated_unit_has_the_variation_of_the_donors_own_estimates():
    data = make_panel(41, treated=1)
    start = data.query("d == 1")["time"].min()
    controls = data[data["unit"] > 0]
    estimates = [
        fit(controls.eval(f"d = 1 * ((unit == {unit}) & (time >= {start}))")).att
        for unit in range(1, 41)
    ]
    res = fit(data, vartype="parametric", nboots=600)
    assert res.bse["d"] == pytest.approx(np.std(estimates), rel=0.1)
    assert res.effects().draws["ATT"].mean() == pytest.approx(res.att, abs=0.2 * res.bse["d"])


@pytest.mark.parametrize("model", MODELS)
def test_it_agrees_with_the_bootstrap_when_many_are_treated(model):
    data = make_panel(120, missing=0.01, factors=0 if model in ("fe", "mc") else 2)
    ours, theirs = (
        quietly(fit, data, vartype=kind, nboots=120, **MODELS[model]).bse
        for kind in ("parametric", "bootstrap")
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.35)


def test_every_test_works_with_one_treated_unit():
    data = make_panel(30, 21).eval("d = 1 * ((unit == 0) & (2012 <= time < 2016))")
    res = fit(data, "y ~ d + x1", method="gsynth", r=2, vartype="parametric", nboots=40)
    table = res.diagnose(pretrend_periods=3).to_frame()
    assert table[["pvalue", "tost_pvalue"]].notna().all(axis=None)
    assert res.pretrend_test(3).df_denom == 29 - 3


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ({"n": 12, "treated": 4}, {}, "needs 10 and there are 8"),
        ({"missing": 0.55}, {}, "observed at least half of the time"),
        ({}, {"cluster": "pair"}, 'cannot cluster by "pair"'),
        ({}, {"weights": "w"}, "Use agg_weights alone"),
        ({}, {"ci_method": "bca"}, 'needs vartype="bootstrap"'),
    ],
)
def test_designs_that_it_does_not_cover(shape, options, message):
    with pytest.raises(PanelError, match=message):
        fit(make_panel(**shape), vartype="parametric", **options)


@pytest.mark.parametrize("method", ["fe", "sdid", "sc"])
def test_one_treated_unit_has_the_same_intervals_under_any_seed(method):
    data = make_panel(26, treated=1)
    data["y"] *= np.where(data["unit"] == 5, 6, 1)  # an outlying donor
    first, second = (
        quietly(fit, data, "y ~ d", method=method, nboots=500, seed=seed).dynamic().to_frame()
        for seed in (0, 1)
    )
    # FEct also redraws the controls, at random. SDID and SC only deal out the treatment.
    assert_allclose(first["se"], second["se"], rtol=0.04 if method == "fe" else 1e-9)
    assert_allclose(*(one["ci_high"] - one["ci_low"] for one in (first, second)), rtol=0.1)
