import numpy as np
import pytest

from panelcf._utils.arrays import stack_padded
from panelcf.estimators.problem import EffectStructure
from panelcf.optimize.regression_batch import RegressionBatch


@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("time", [False, True])
def test_each_grid_gets_the_residual_of_its_own_dummy_regression(unit, time):
    rng, regressions, grids, expected = np.random.default_rng(0), [], [], []
    for n, t, p in (9, 5, 2), (4, 7, 0), (6, 6, 1):
        weight, z, x = rng.uniform(0.1, 2, (n, t)), rng.normal(size=(n, t)), rng.random((p, n, t))
        weight[0, -1] = 0
        effects = [np.repeat(np.eye(n), t, axis=0)] * unit + [np.tile(np.eye(t), (n, 1))] * time
        design = np.hstack([np.ones((n * t, 1)), x.reshape(p, n * t).T, *effects])
        root = np.sqrt(weight).ravel()
        coefficients = np.linalg.lstsq(design * root[:, None], z.ravel() * root, rcond=None)[0]
        regressions.append(EffectStructure(unit, time).regression(weight, x))
        grids.append(z)
        expected.append(z - (design @ coefficients).reshape(n, t))
    batch, which = RegressionBatch(regressions), np.array([2, 1])
    batch.keep(which)
    batch.partial_out(residuals := stack_padded(grids)[which])
    for found, at in zip(residuals, which, strict=True):
        n, t = grids[at].shape
        np.testing.assert_allclose(found[:n, :t], expected[at], atol=1e-10)
