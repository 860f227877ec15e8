"""Blocks of draws against the solver that takes one at a time."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import block, fit, make_panel, quietly

from panelcf.solvers.estimator import Stopping
from panelcf.solvers.problem import Resample
from panelcf.solvers.stacked import engines
from panelcf.solvers.stacked.draws import PROBES, Draws
from panelcf.solvers.stacked.objective import Grids, Stack
from panelcf.solvers.stacked.start import Starts

# With so many units and no covariates, the compiled code replaces units by fewer rows.
CROWD = {"n": 240, "t": 9}
CASES = {
    "plain": ({}, {"r": 2}),
    "one factor": ({"factors": 1}, {"r": 1}),
    "three": ({"factors": 3}, {"r": 3}),
    "five": ({"factors": 5, "t": 24}, {"r": 5}),
    "weights and holes": ({"missing": 0.1, "reversals": True}, {"r": 2, "weights": "w"}),
    "a given ridge": ({}, {"r": 3, "ridge": 2.0}),
    "the automatic ridge": ({"factors": 0, "treated": 48}, {"r": 2}),
    "gsynth": ({}, {"r": 2, "method": "gsynth"}),
    "clusters": ({}, {"r": 2, "cluster": "pair"}),
    "jackknife": ({}, {"r": 2, "vartype": "jackknife"}),
    "light units": ({}, {"r": 2, "fit_weights": "light"}),
    "a crowd": (CROWD, {"r": 2, "formula": "y ~ d + x1 + x2"}),
    "a crowd without covariates": (
        CROWD | {"factors": 1},
        {"r": 1, "formula": "I(y - x1 + x2 / 2) ~ d"},
    ),
}
COMPLETIONS = {
    "plain": ({}, {"lam": 0.005}),
    "no factor": ({}, {"lam": 10.0}),
    "a faint penalty": ({}, {"lam": 2e-5}),
    "weights and holes": ({"missing": 0.1, "reversals": True}, {"lam": 0.005, "weights": "w"}),
    "clusters": ({}, {"lam": 0.005, "cluster": "pair"}),
    "jackknife": ({}, {"lam": 0.005, "vartype": "jackknife"}),
    "light units": ({}, {"lam": 0.005, "fit_weights": "light"}),
    "a crowd": (CROWD, {"lam": 0.003, "formula": "y ~ d"}),
}


@pytest.fixture(params=[False, True], ids=["numpy", "compiled"])
def compiled(request, monkeypatch):
    return use(monkeypatch, request.param)


def use(monkeypatch, compiled):
    if compiled:
        pytest.importorskip("numba")
    monkeypatch.setenv("PANELCF_COMPILED", str(int(compiled)))
    monkeypatch.setattr(engines, "_FEWEST", 1)
    return compiled


def fitted(panel, options, **more):
    draws = {} if "vartype" in options else {"nboots": 2 * PROBES}
    data = make_panel(**{"n": 60} | panel)
    data["light"] = np.where(data["unit"] < 30, 1e-14, 1)
    return quietly(fit, data, **{"method": "ife"} | options | draws | more)


def agreement(main):
    """Return the share of the draws that equal a fit of their own, at the full tolerance."""
    refits, problem, same = main._inference, main.problem, []
    for draw, found in refits._fits.items():
        counts = refits.scheme.counts(draw)
        alone = main.estimator.fit(problem, main.options.stopping, counts, None)
        gap = (found.effect(problem) - alone.effect(problem))[counts > 0]
        same.append(np.nanmax(np.abs(gap)) < 2e-3 and found.rung == alone.rung)
    return np.mean(same)


@pytest.mark.parametrize("case", CASES)
def test_each_draw_is_the_one_that_is_solved_alone(case, compiled):
    main = fitted(*CASES[case])._fit
    assert main._inference._solver.compiled == compiled
    assert (main.tally.penalised > 10) == (case == "the automatic ridge")
    # Among rival minima, rounding may send the odd draw to another.
    assert agreement(main) >= (0.95 if case == "the automatic ridge" else 1)


@pytest.mark.parametrize("case", CASES)
def test_blocks_leave_few_draws_to_the_general_solver(case, compiled):
    refits = fitted(*CASES[case])._fit._inference
    copies = np.array([refits.scheme.counts(draw) for draw in range(PROBES)])
    assert sum(one is None for one in refits._solver(copies)) <= 2


def test_the_rung_does_not_depend_on_where_the_walk_begins(compiled):
    refits = fitted(*CASES["the automatic ridge"])._fit._inference
    copies = np.array([refits.scheme.counts(draw) for draw in range(PROBES)])
    rungs = [
        [one.rung for one in replace(refits._solver, warm=None, first_rung=first)(copies)]
        for first in (0, 2, 5)
    ]
    assert rungs[0] == rungs[1] == rungs[2]
    assert min(rungs[0]) < 2 <= max(rungs[0])


def test_only_ample_data_without_rivals_skip_low_rungs(compiled):
    def first_rung(res):
        refits = res._fit._inference
        assert refits._solver.first_rung > 0
        solver, _ = refits._solver.begun(
            lambda draws: np.array([*map(refits.scheme.counts, draws)])
        )
        return solver.first_rung

    scant = fitted(
        {"n": 30, "t": 12, "seed": 4, "factors": 1, "missing": 0.15}, {"r": 3}, nboots=6 * PROBES
    )
    assert first_rung(scant) == 0
    # The one factor is flat until late, so early adopters say little about their loadings.
    data = make_panel(300, 20, factors=0)
    loadings = np.random.default_rng(0).normal(size=300)[data["unit"]]
    data["y"] += loadings * np.maximum(data["time"] - 2013, 0)
    ample = quietly(fit, data, method="ife", r=1, nboots=6 * PROBES)
    assert first_rung(ample) > 0
    assert agreement(ample._fit) == 1


def test_a_slow_search_near_an_exact_fit_is_not_taken_for_a_runaway(compiled):
    rng, data = np.random.default_rng(1), block(6, 14).query("time < 2011 and time > 2001")
    factor = np.outer(rng.normal(size=20), rng.normal(size=9)).ravel()
    data = data.assign(y=data["d"] + factor + 1e-3 * rng.normal(size=len(data)))
    main = quietly(fit, data, "y ~ d", method="ife", r=3, nboots=12)._fit
    stopping, refits = main.options.stopping.for_draws(), main._inference
    for draw, found in refits._fits.items():
        alone = main.estimator.fit(main.problem, stopping, refits.scheme.counts(draw), None)
        assert found.rung == alone.rung


def test_a_slow_runaway_is_not_taken_for_a_minimum(compiled):
    data = make_panel(60, 12, seed=60, factors=1, missing=0.3, treated=8)
    main = quietly(fit, data, "y ~ d", method="ife", r=2, nboots=24, vartype="bootstrap")._fit
    solver, counts = main._inference._solver, main._inference.scheme.counts(21)
    # Rounding has a say in where a runaway ends, so one such draw is solved with many roundings.
    copies = counts * (1 + 1e-13 * np.random.default_rng(0).normal(size=(40, len(counts))))

    def unpenalised(fits):
        return sum(one is not None and not one.rung for one in fits)

    def alone(stopping):
        return (main.estimator.fit(main.problem, stopping, one, None) for one in copies)

    assert unpenalised(alone(main.options.stopping.relaxed())) >= 32
    assert unpenalised(alone(solver.stopping)) <= 8
    assert unpenalised(replace(solver, warm=None)(copies)) <= 8


@pytest.mark.parametrize("case", COMPLETIONS)
def test_compiled_completions_are_those_of_numpy(case, monkeypatch):
    use(monkeypatch, True)
    ours = fitted(*COMPLETIONS[case], method="mc")
    refits = ours._fit._inference
    assert None not in refits._solver(np.array([refits.scheme.counts(0)]))
    assert agreement(ours._fit) == 1
    use(monkeypatch, False)
    theirs = fitted(*COMPLETIONS[case], method="mc")
    assert theirs._fit._inference._solver is None
    assert_allclose(ours.bse, theirs.bse, rtol=1e-4)
    assert_allclose(ours.dynamic().bse, theirs.dynamic().bse, rtol=1e-3)


def test_a_fit_with_rivals_starts_every_draw_afresh(compiled):
    for case, warm in (("plain", True), ("the automatic ridge", False)):
        main = fitted(*CASES[case], ridge=0.5)._fit
        copies = np.array([main._inference.scheme.counts(draw) for draw in range(PROBES)])
        model = main.problem, main.estimator, main.solution
        draws = Draws.of(*model, np.arange(60), Stopping(1e-4), 1000)
        assert (draws.probed(copies)[0].warm is not None) == warm


def test_a_draw_that_loses_a_period_or_a_slope_is_left_to_the_general_solver():
    data = make_panel(40).eval("lone = x2 * (unit == 30)").query("time < 2013 or unit in (0, 31)")
    problem = quietly(fit, data, "y ~ d + x1 + lone")._fit.problem
    copies = np.ones((3, 40))
    copies[1, 30] = copies[2, 31] = 0
    starts = Starts(Stack(Grids(problem, np.arange(40)), copies, 1))
    assert starts.regular.tolist() == [True, False, False]
    assert starts.sigma[0] == pytest.approx(Resample(problem).sigma)
