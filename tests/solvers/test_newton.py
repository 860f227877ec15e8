import numpy as np
import pytest

from panelcf.solvers import newton
from panelcf.solvers.newton import Grid, Point, newton_system
from panelcf.solvers.rows import RowRegressions


@pytest.mark.parametrize(("known", "r"), [(0, 0), (1, 0), (0, 2), (1, 9)])
def test_row_regressions_match_one_ridge_at_a_time(known, r):
    rng = np.random.default_rng(0)
    weight = rng.random((7, 12)) * (rng.random((7, 12)) < 0.7)
    z, penalty = rng.normal(size=(7, 12)), 1 + rng.random(7)
    rows = RowRegressions(weight, np.ones((12, known)), rng.normal(size=(12, r)), penalty)
    for w, one, ridge, found in zip(weight, z, penalty, rows.coefficients(z).T, strict=True):
        gram = (rows.basis.T * w) @ rows.basis + np.diag([0] * known + [ridge] * r)
        np.testing.assert_allclose(found, np.linalg.solve(gram, (w * one) @ rows.basis), atol=1e-10)


@pytest.mark.parametrize("block", [1, 2**16], ids=["uneven blocks", "one block"])
def test_hessian_is_the_objectives_second_difference(block, monkeypatch):
    monkeypatch.setattr(newton, "_BLOCK", block)
    rng, (n, m) = np.random.default_rng(1), (13, 5)
    y, *x = rng.normal(size=(3, n, m))
    weight = rng.random((n, m)) * (rng.random((n, m)) < 0.8)
    penalties = np.full(n, 0.5), np.full(m, 0.5)
    grid = Grid(y, np.array(x), weight, weight > 0, np.empty((m, 0)), True, None, *penalties)
    # One penalised factor without a row constant leaves no flat direction to be pinned.
    point = Point(grid, rng.normal(size=2), rng.normal(size=m), rng.normal(size=(m, 1)))
    system = newton_system(point)
    steps = 1e-4 * np.diag(system.scale)

    def half(step):
        return point.moved(step).value / 2

    second = [
        [half(a + b) - half(a - b) - half(b - a) + half(-a - b) for b in steps] for a in steps
    ]
    np.testing.assert_allclose(np.triu(system.hessian), np.triu(second) / 4e-8, atol=1e-5)
