"""The analytic variance of a factor model, against refits with one unit's weight nudged."""

import numpy as np
import pytest
from support import fit, make_panel, make_survey, quietly

from panelcf import PanelWarning
from panelcf.sample.estimands import att

NUDGE = 1e-4


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        (make_panel(16), "y ~ d + x1 + x2", {"r": 2}),
        (make_panel(16, missing=0.05, reversals=True), "y ~ d + x1", {"r": 1, "weights": "w"}),
        (make_panel(16), "y ~ d + x1", {"r": 3, "ridge": 1.5}),
        (make_panel(12, 24), "y ~ d + x1", {"r": 2, "force": "unit"}),
        (make_panel(24), "y ~ d + x1 | region^time", {"r": 1}),
        (make_panel(16), "y ~ d + x1 + x2", {"r": 2, "method": "gsynth"}),
        (make_panel(16), "y ~ d + x1", {"r": 2, "method": "gsynth", "ridge": 1.0}),
        (make_survey(20, 12, sizes=(3, 6)), "y ~ d + x1 + x2", {"r": 1, "cross_sections": True}),
    ],
)
def test_the_influence_is_the_derivative_in_a_units_weight(data, formula, options):
    res = quietly(fit, data, formula, **{"method": "ife"} | options, vartype="analytic", tol=1e-11)
    main, n = res._fit, res.n_units
    average, moves = att(main.sample), []
    for counts in np.vstack([1 + NUDGE * np.eye(n), 1 - NUDGE * np.eye(n)]):
        solution = main.estimator.fit(main.problem, main.options.stopping, counts, None)
        slopes = solution.user_slopes(main.problem)
        moves.append([*average.of(solution.effect(main.problem), slopes, counts), *slopes])
    influence = np.subtract(*np.split(np.array(moves), 2)) / (2 * NUDGE)
    np.testing.assert_allclose(res.cov_params(), influence.T @ influence, rtol=1e-3, atol=1e-7)


def test_it_serves_every_estimate_and_test():
    data = make_panel(80, reversals=True)
    analytic, drawn = (fit(data, method="ife", r=2, vartype=v) for v in ("analytic", "jackknife"))
    for ask in (lambda r: r.effects(by="region").bse, lambda r: r.placebo_test(2).se):
        np.testing.assert_allclose(quietly(ask, analytic), quietly(ask, drawn), rtol=0.25)
    assert len(quietly(analytic.diagnose).tests) == 3


def test_a_fit_that_needed_a_penalty_is_sent_to_the_bootstrap():
    with pytest.warns(PanelWarning) as seen:
        fit(make_panel(60, factors=0, treated=48), method="ife", r=2, vartype="analytic")
    assert "ignores other local minima" in str(seen[-1].message)
