"""What ``method="auto"`` combines, and when it keeps to one model."""

import numpy as np
import pytest
from support import fit, make_panel

from panelcf import CV, compare, datasets
from panelcf.model_selection.scoring import PredictionErrors
from panelcf.model_selection.stacking import persistence, stack

#: For the tests that depend on neither the number of folds nor the solvers' precision.
QUICK = {"method": "auto", "cv": CV("placebo", folds=2), "tol": 1e-3}


def wandering(**design):
    data = make_panel(40, 16, factors=1, **design)
    walk = np.random.default_rng(1).normal(size=(40, 16)).cumsum(axis=1)
    return data.assign(y=data["y"] + walk[data["unit"], data["time"] - 2000])


def test_it_is_the_weighted_mean_of_the_methods_that_it_names():
    data = wandering()
    res = fit(data, method="auto", nboots=3)
    chosen = res.cv_table.query("chosen").set_index("method")
    assert list(chosen.index) == ["ife", "sdid", "trop"]
    assert chosen["weight"].sum() == pytest.approx(1)
    rank = {"r": chosen["r"]["ife"], "ridge": chosen["ridge"]["ife"] or "auto", "min_t0": 1}
    parts = [fit(data, method=m, nboots=3, **(rank if m == "ife" else {})) for m in chosen.index]
    for numbers in (lambda r: r.resid, lambda r: r.params, lambda r: r.effects().draws.iloc[:, 0]):
        expected = chosen["weight"].to_numpy() @ np.array([numbers(one) for one in parts])
        np.testing.assert_allclose(numbers(res), expected, atol=1e-6)
    for shown in (res, compare([res])):
        text = " ".join(str(shown).split())
        assert all(f"{weight:.2f}" in text for weight in chosen["weight"])
        assert all(name in text for name in ("IFEct (r=", "SDID", "TROP (decay"))


@pytest.mark.parametrize("seed", range(2))
def test_it_stays_fect_under_parallel_trends(seed):
    data = make_panel(40, factors=0, seed=seed)
    res, fe = fit(data, method="auto", tol=1e-3, nboots=50), fit(data, nboots=50)
    np.testing.assert_allclose([res.params, res.bse], [fe.params, fe.bse])
    assert "so this is FEct" in res.notes[0]
    assert res.method == "auto"


def test_the_rule_min_gives_fect_no_favour():
    res = fit(make_panel(40, factors=0), **QUICK | {"cv": CV("placebo", folds=2, rule="min")})
    assert res.cv_table["chosen"].sum() > 1


def test_it_follows_a_right_factor_model_where_shrinking_leaves_a_bias():
    data = datasets.simulate(n_units=100, n_periods=20, sigma=1)
    truth, res = data["effect"][data["d"] == 1].mean(), fit(data, **QUICK)
    assert abs(res.att - truth) < abs(fit(data).att - truth) / 5
    assert "SDID was not a candidate, as it is for a treatment that stays on" in res.notes[0]


def test_a_ridge_that_predicts_better_gives_way_if_it_is_biased():
    data = datasets.simulate("confounder", n_periods=24, k=2)
    options = {"formula": "y ~ d", "cv": CV("placebo", folds=3, rule="min")}
    assert fit(data, method="ife", **options).ridge > 0
    res = fit(data, method="auto", **options)
    assert res.r > 0
    assert res.att == pytest.approx(fit(data, "y ~ d", method="ife", r=res.r).att)


def test_sdid_stays_out_if_the_controls_cannot_give_a_slope():
    data = wandering().eval("x2 = x2 * (unit < 20)")
    res = fit(data, **QUICK)
    assert res.params.notna().all()
    assert "estimates its slopes on the never-treated" in res.notes[0]


def test_too_small_a_panel_gets_fect():
    data = make_panel(8)
    res = fit(data, method="auto")
    assert res.att == pytest.approx(fit(data).att)
    assert "so this is FEct, with nothing tuned" in res.notes[0]


def test_weights_follow_the_errors_and_the_misspecification():
    mean = np.random.default_rng(0).normal(size=(4000, 3))

    def weights(scale=1.0, atts=(0, 0, 0), misspecified=0.0):
        errors = PredictionErrors(mean * scale, mean**2, np.ones(4000), np.zeros(4000, bool))
        return stack(errors, [0, 1, 2], np.ones(3), np.array(atts), 10, misspecified)

    # Independent errors: each weight is inverse to its variance plus the least variance.
    inverse = 1 / (np.array([1, 4, 9]) + 1)
    np.testing.assert_allclose(weights([1, 2, 3]), inverse / inverse.sum(), atol=0.02)
    np.testing.assert_allclose(weights(atts=(0.5, 0, 0)), weights())
    assert weights(atts=(20, 0, 0)).tolist() == [1, 0, 0]
    assert weights(atts=(20, 0, 0), misspecified=1)[0] == 0


def test_persistence_is_a_serial_correlation_beyond_chance():
    noise, fitted = np.random.default_rng(0).normal(size=(400, 101)), np.ones((400, 100), bool)
    assert persistence(noise[:, 1:], fitted) == 0
    assert persistence(noise[:, 1:] + noise[:, :-1], fitted) == pytest.approx(0.49, abs=0.01)
    assert persistence(noise[:, 1:], ~fitted) == 0
