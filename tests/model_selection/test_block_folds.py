import numpy as np
import pytest
from support import fit, least_squares, make_panel, quietly, two_way_design

from panelcf import CV, PanelError
from panelcf.estimators.base import StoppingRule
from panelcf.estimators.fe import FixedEffects
from panelcf.estimators.ife import InteractiveEffects
from panelcf.model_selection.block_folds import BlockFolds
from panelcf.sample.estimands import fold_order


def folds(data, cv, min_t0=5):
    """Return the fitted cells, and the hidden and the scored cells of each fold."""
    sample = fit(data, min_t0=min_t0)._fit.sample
    scheme = BlockFolds(sample.standardized, fold_order(sample), min_t0, cv, seed=0)
    made = map(scheme.make, scheme.numbers)
    return sample.problem.weight > 0, [(fold.hidden, fold.scored) for fold in made]


def test_block_folds_are_disjoint_runs_of_ever_treated_units():
    fitted, made = folds(make_panel(80, 20), CV(nobs=3, donut=1))
    for hidden, scored in made:
        assert not (hidden & ~fitted).any()
        assert not hidden[40:].any()
        assert (fitted & ~hidden).sum(axis=1).min() >= 5
        around = scored | np.roll(scored, 1, axis=1) | np.roll(scored, -1, axis=1)
        assert (around == hidden).all()
        assert hidden.sum() == pytest.approx(0.1 * fitted[:40].sum(), rel=0.15)
    assert sum(hidden * 1 for hidden, _ in made).max() == 1


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_candidates_that_share_a_sample_fit_as_they_do_alone(shape):
    problem, stopping = fit(make_panel(*shape))._fit.problem, StoppingRule()
    ranks = [InteractiveEffects(r, ridge) for ridge in (None, 2.0, 0.5) for r in (1, 2)]
    path = [InteractiveEffects(99), FixedEffects(), *ranks]
    too_many, *fits = InteractiveEffects.fit_path(path, problem, stopping)
    assert too_many is None
    for model, found in zip(path[1:], fits, strict=True):
        alone = model.fit(problem, stopping, None, None)
        assert found.iterations == alone.iterations
        np.testing.assert_allclose(found.effect(problem), alone.effect(problem), atol=1e-10)


def test_no_unit_is_left_under_min_t0():
    fitted, made = folds(make_panel(), CV(prop=0.9), min_t0=7)
    assert all((fitted & ~hidden).sum(axis=1).min() >= 7 for hidden, _ in made)
    assert len({hidden.tobytes() for hidden, _ in made}) > 5


def test_rolling_folds_predict_forward():
    fitted, made = folds(make_panel(60, 20), CV("rolling", prop=0.2, nobs=2, donut=1))
    for hidden, scored in made:
        assert hidden.any(axis=1).sum() == 12
        for unit in np.flatnonzero(hidden.any(axis=1)):
            first = hidden[unit].argmax()
            assert first >= 5
            assert (hidden[unit, first:] == fitted[unit, first:]).all()
            assert np.flatnonzero(scored[unit]).tolist() == [first + 1, first + 2]


@pytest.mark.parametrize("criterion", ["mspe", "gmspe"])
def test_scores_are_literal_refits(criterion):
    data, cv = make_panel(), CV(folds=4, criterion=criterion)
    scores = []
    for hidden, _ in folds(data, cv)[1]:
        flat = hidden.ravel()
        additive = least_squares(two_way_design(data), data["y"], (data["d"] == 0) & ~flat)
        factor = quietly(fit, data.assign(d=data["d"] | flat), method="ife", r=2).resid
        squares = np.array([additive[flat], factor[flat]]) ** 2
        scores.append(squares.mean(1) if criterion == "mspe" else np.exp(np.log(squares).mean(1)))
    table = fit(data, method="ife", r=(0, 2), cv=cv).cv_table.set_index("r")
    np.testing.assert_allclose(table["score"][[0, 2]], np.mean(scores, axis=0), rtol=1e-3)
    assert table["se"][0] == pytest.approx(np.diff(scores).std(ddof=1) / 2, rel=1e-3)
    assert table["att"][0] == pytest.approx(fit(data).att)


@pytest.mark.parametrize(
    ("method", "scheme", "rank"),
    [("ife", "block", 2), ("ife", "rolling", 0), ("gsynth", "block", 0), ("gsynth", "rolling", 2)],
)
def test_the_true_rank_is_found(method, scheme, rank):
    data = make_panel(80, 24, factors=rank, missing=0.03)
    res = fit(data, method=method, r=(0, 3), cv=CV(scheme))
    assert res.r == rank
    assert res.att == fit(data, method=method, r=rank).att
    assert res.cv_table.query("chosen")["att"].item() == res.att


def test_the_rules():
    data = make_panel(factors=1, seed=3)
    simplest, best = (fit(data, method="mc", cv=CV(rule=rule)) for rule in ("1se", "min"))
    table = best.cv_table
    assert best.lam == table["lam"][table["score"].idxmin()]
    assert simplest.lam == table["lam"][table["score"] <= table["score"].min() + table["se"]].max()


def test_the_penalty_grid_starts_where_mc_is_fect():
    data = make_panel()
    top = fit(data, method="mc").cv_table.iloc[0]
    assert (top["r"], top["att"]) == (0, pytest.approx(fit(data).att))
    assert fit(data, method="mc", lam=0.99 * top["lam"]).r == 1


def test_both_takes_the_better_method():
    data = make_panel()
    ife, mc = fit(data, method="ife", r=(0, 2)), fit(data, method="mc")
    both = fit(data, method="both", r=(0, 2))
    best = min(ife, mc, key=lambda res: res.cv_table.query("chosen")["score"].item())
    assert (both.method, both.att) == (best.method, best.att)
    np.testing.assert_allclose(
        both.cv_table["score"], [*ife.cv_table["score"], *mc.cv_table["score"]]
    )


def test_a_choice_at_the_edge_is_noted():
    assert "largest r" in fit(make_panel(), method="ife", r=(0, 1)).notes[0]


def test_mistakes():
    with pytest.raises(PanelError, match="nothing to hold out.*nobs=1"):
        fit(make_panel(30, 8), method="ife", min_t0=4, cv=CV())
    with pytest.raises(PanelError, match="nothing to choose"):
        fit(make_panel(), method="ife", r=2, cv=CV(folds=5))
    for options in ({"folds": 1}, {"prop": 1}, {"donut": 2}, {"rule": "best"}):
        with pytest.raises(PanelError, match=next(iter(options))):
            CV(**options)
