"""Blocks of draws against the solver that takes one at a time."""

import numpy as np
import pytest
from support import fit, make_panel, quietly

from panelcf.solvers.estimator import Stopping
from panelcf.solvers.problem import Resample
from panelcf.solvers.stacked.draws import PROBES, Draws
from panelcf.solvers.stacked.objective import Grids, Stack
from panelcf.solvers.stacked.start import Starts

CASES = {
    "plain": ({}, {"r": 2}),
    "one factor": ({"factors": 1}, {"r": 1}),
    "three": ({"factors": 3}, {"r": 3}),
    "weights and holes": ({"missing": 0.1, "reversals": True}, {"r": 2, "weights": "w"}),
    "a given ridge": ({}, {"r": 3, "ridge": 2.0}),
    "the automatic ridge": ({"factors": 0, "treated": 48}, {"r": 2}),
    "gsynth": ({}, {"r": 2, "method": "gsynth"}),
    "clusters": ({}, {"r": 2, "cluster": "pair"}),
    "jackknife": ({}, {"r": 2, "vartype": "jackknife"}),
}


def fitted(case, **more):
    panel, options = CASES[case]
    draws = {} if "vartype" in options else {"nboots": 2 * PROBES}
    data = make_panel(60, 14, **panel)
    return quietly(fit, data, **{"method": "ife"} | options | draws | more)._fit


@pytest.mark.parametrize("case", CASES)
def test_each_draw_is_the_one_that_is_solved_alone(case):
    main = fitted(case)
    refits, problem, same = main._inference, main.problem, []
    for draw, found in refits._fits.items():
        counts = refits.scheme.counts(draw)
        alone = main.estimator.fit(problem, main.options.stopping, counts, None)
        gap = (found.effect(problem) - alone.effect(problem))[counts > 0]
        same.append(np.nanmax(np.abs(gap)) < 2e-3 and found.rung == alone.rung)
    assert (main.tally.penalised > 10) == (case == "the automatic ridge")
    # Among rival minima, rounding may send the odd draw to another.
    assert np.mean(same) >= (0.95 if case == "the automatic ridge" else 1)


def test_a_fit_with_rivals_starts_every_draw_afresh():
    for case, warm in (("plain", True), ("the automatic ridge", False)):
        main = fitted(case, ridge=0.5)
        copies = np.array([main._inference.scheme.counts(draw) for draw in range(PROBES)])
        draws = Draws.of(main.problem, main.estimator, main.solution, np.arange(60), Stopping(1e-4))
        assert (draws.probed(copies)[0].warm is not None) == warm


def test_a_draw_that_loses_a_period_or_a_slope_is_left_to_the_general_solver():
    data = make_panel(40).eval("lone = x2 * (unit == 30)").query("time < 2013 or unit in (0, 31)")
    problem = quietly(fit, data, "y ~ d + x1 + lone")._fit.problem
    copies = np.ones((3, 40))
    copies[1, 30] = copies[2, 31] = 0
    starts = Starts(Stack(Grids(problem, np.arange(40)), copies, 1))
    assert starts.regular.tolist() == [True, False, False]
    assert starts.sigma[0] == pytest.approx(Resample(problem).sigma)
