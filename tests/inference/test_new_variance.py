"""A new variance is one class and a line in the registry. This one is the Bayesian bootstrap."""

import numpy as np
import pytest
from support import fit, least_squares, make_panel, two_way_design

import panelcf
from panelcf.inference.base import Variance
from panelcf.inference.registry import VARIANCES


class BayesianBootstrap(Variance):
    """Each draw refits with an exponential weight on every cluster (Rubin, 1981)."""

    name = "bayesian"
    summary_label = table_label = "Bayesian bootstrap"
    random = True

    def __init__(self, model):
        super().__init__(model)
        shape = model.options.nboots, self.clustering.size
        self.weights = np.random.default_rng(model.seed).exponential(size=shape)
        self.weights = self.weights[:, self.clustering.codes]
        self.fits = [
            model.estimator.fit(model.problem, model.stopping, weights, model.solution)
            for weights in self.weights
        ]

    def replicate(self, estimands):
        effects = [one.effect(self.model.problem) for one in self.fits]
        draws = list(zip(effects, self.replicate_slopes(), self.weights, strict=True))
        return [np.array([estimand.of(*draw) for draw in draws]) for estimand in estimands]

    def replicate_slopes(self):
        return np.array([one.user_slopes(self.model.problem) for one in self.fits])


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(VARIANCES, "bayesian", BayesianBootstrap)


def test_a_draw_is_a_weighted_regression():
    data = make_panel(factors=0)
    res = fit(data, vartype="bayesian", nboots=5)
    weight = res._fit.variance.weights[3][data["unit"]]
    effect = least_squares(two_way_design(data), data["y"], data["d"] == 0, weight)
    expected = np.average(effect, weights=weight * data["d"])
    assert res.effects().draws.iloc[3, 0] == pytest.approx(expected)


def test_it_serves_every_estimate_test_and_table():
    data = make_panel(60, factors=0)
    res, analytic = fit(data, vartype="bayesian", nboots=300), fit(data, vartype="analytic")
    np.testing.assert_allclose(res.bse, analytic.bse, rtol=0.15)
    assert res.placebo_test().se == pytest.approx(analytic.placebo_test().se, rel=0.15)
    assert res.dynamic().conf_int(simultaneous=True).loc[1].notna().all()
    assert res.vartype == "bayesian"
    for shown in (res, panelcf.compare([res])):
        assert "Bayesian bootstrap" in " ".join(str(shown).split())


def test_it_is_refused_what_it_does_not_declare():
    with pytest.raises(panelcf.PanelError, match='ci_method="bca" needs'):
        fit(make_panel(), vartype="bayesian", ci_method="bca")
    with pytest.raises(panelcf.PanelError, match="both two-way clusters"):
        fit(make_panel(), vartype="bayesian", cluster=["unit", "time"])
