"""FEct's resamples with effects after "|", against dummy-variable least squares on literal ones."""

import numpy as np
import pytest
from support import dummies, fit, least_squares, make_panel, make_survey, quietly, two_way_design

from panelcf.estimators import absorbed_resamples
from panelcf.estimators.base import Refitter

TERMS = {
    "region^time": lambda d: dummies(d["region"], d["time"]),
    "time[z]": lambda d: dummies(d["time"]) * d[["z"]].to_numpy(),
    "unit[time]": lambda d: dummies(d["unit"]) * (d[["time"]].to_numpy() - 2000),
    "mover": lambda d: dummies(d["mover"]),
}


@pytest.fixture
def singly(monkeypatch):
    """The resamples that were fitted by themselves. The terms are made in several blocks."""
    seen, fit_one = [], Refitter.fit_one
    monkeypatch.setattr(Refitter, "fit_one", lambda *given: seen.append(1) or fit_one(*given))
    monkeypatch.setattr(absorbed_resamples, "_BLOCK_TERMS", 2**12)
    return seen


def assert_literal(res, data, terms, draws, force="two-way", weights=None):
    """Weighting a unit's rows by its count is the same regression as copying them."""
    design = np.hstack([two_way_design(data, force=force), *(TERMS[one](data) for one in terms)])
    treated = data["d"].to_numpy() == 1
    for draw in draws:
        counts = res._fit.variance.resamples.counts(draw)[data["unit"]]
        weight = counts * (data[weights].to_numpy() if weights else 1)
        effects = least_squares(design, data["y"], ~treated & (counts > 0), weight)
        known = treated & ~np.isnan(effects)
        expected = np.average(effects[known], weights=weight[known])
        assert res.effects().draws["ATT"].iloc[draw] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        (["region^time"], {"nboots": 2}),
        (["time[z]"], {"nboots": 2, "force": "time"}),
        (["unit[time]", "region^time"], {"vartype": "jackknife", "weights": "w"}),
        (["mover"], {"nboots": 2, "force": "unit"}),
    ],
)
def test_they_are_solved_together(singly, terms, options):
    data = make_panel(48, 8, treated=12, missing=0.03).eval("mover = (unit + time // 3) % 4")
    res = quietly(fit, data, f"y ~ d + x1 + x2 | {' + '.join(terms)}", **options)
    assert not singly
    assert_literal(
        res, data, terms, (0, 1), options.get("force", "two-way"), options.get("weights")
    )


def test_cross_sections_keep_their_variation_within_cells(singly):
    data = make_survey(24, 7, treated=6, sizes=(1, 4))
    res = quietly(fit, data, "y ~ d + x1 + x2 | time[z]", cross_sections=True, nboots=2)
    assert not singly
    assert_literal(res, data, ["time[z]"], (0, 1))


def test_losing_a_whole_group_leaves_nothing_open(singly):
    data = make_panel(36, 7, treated=12)
    res = quietly(fit, data, "y ~ d + x1 + x2 | region^time", cluster="region", vartype="jackknife")
    assert not singly
    assert_literal(res, data, ["region^time"], range(3))


def test_those_that_lose_the_controls_of_a_group_are_fitted_singly(singly):
    data = make_panel(18, 7, treated=9)
    res = quietly(fit, data, "y ~ d + x1 + x2 | region^time", nboots=16)
    assert 0 < len(singly) < 16
    assert_literal(res, data, ["region^time"], range(16))


def test_a_slope_that_a_resample_loses_is_missing(singly):
    data = make_panel(24, 7, treated=6).eval("x2 = x2 * (unit == 20)")
    variance = quietly(fit, data, "y ~ d + x1 + x2 | time[z]", vartype="jackknife")._fit.variance
    assert len(singly) == 1
    assert np.argwhere(np.isnan(variance.replicate_slopes())).tolist() == [[20, 1]]


@pytest.mark.parametrize("limit", ["_MOST_LEVELS", "_MOST_BANDED", "_MOST_TERMS"])
def test_too_many_levels_are_fitted_singly_with_the_same_result(singly, monkeypatch, limit):
    data, formula = make_panel(24, 7, treated=6), "y ~ d + x1 | time[z]"
    together = quietly(fit, data, formula, nboots=3)
    monkeypatch.setattr(absorbed_resamples, limit, 5)
    monkeypatch.setattr(absorbed_resamples, "_TERMS_PER_CELL", 0)
    np.testing.assert_allclose(quietly(fit, data, formula, nboots=3).bse, together.bse, rtol=1e-9)
    assert len(singly) == 3
