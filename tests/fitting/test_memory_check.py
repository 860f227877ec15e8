"""Work that would not fit in memory is refused beforehand."""

import tracemalloc

import numpy as np
import pytest
from support import fit, make_panel

from panelcf import CV, PanelError
from panelcf._utils import memory
from panelcf.estimators.base import StoppingRule
from panelcf.estimators.trop import FALLBACK
from panelcf.fitting import pipeline
from panelcf.inference.resamples import BootstrapResamples
from panelcf.results.fect_results import analysis_of


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(make_panel(), nboots=10**7), "nboots=10,000,000 would need"),
        (lambda: fit(make_panel(), method="ife", r=1, nboots=10**5), "nboots=100,000"),
        (lambda: fit(make_panel(200, 200), method="ife", r=30), "r=30 would need"),
        (lambda: fit(make_panel(300, 300), method="mc", lam=1e-9, max_iter=2), "raise lam"),
        (lambda: fit(make_panel()).permutation_test(10**9), "permutations would need"),
        (lambda: fit(make_panel(), method="ife", cv=CV(folds=10**9)), "folds"),
        (lambda: fit(make_panel(2000, 500)), "1,000,000 cells.*100 MiB left"),
        (lambda: fit(make_panel(900, 20), "y ~ d + C(unit)"), "900 columns.*would need"),
    ],
)
def test_work_beyond_memory_is_refused_beforehand(monkeypatch, call, message):
    monkeypatch.setattr(memory, "available", lambda: 100 * 2**20)
    with pytest.raises(PanelError, match=message):
        call()


@pytest.mark.parametrize("method", ["trop", "auto"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nboots": 3000}, "1,000 treated units in 3,000 replications would need.*Lower nboots"),
        ({"nboots": 3000, "vartype": "parametric"}, "3,000 replications would need about 343 MiB"),
        ({"vartype": "jackknife"}, '2,000 replications would need.*Use vartype="bootstrap"'),
        ({"nboots": 100, "ci_method": "bca"}, "2,100 replications would need.*without ci_method"),
    ],
)
def test_trops_draws_beyond_memory_are_refused(monkeypatch, method, options, message):
    monkeypatch.setattr(memory, "available", lambda: 100 * 2**20)
    with pytest.raises(PanelError, match=message):
        fit(make_panel(2000), method=method, **options)


def test_the_size_foreseen_is_that_of_the_draws(monkeypatch):
    data, foreseen = make_panel(300), []

    def require(size, what, cure):
        if "TROP" in what:
            foreseen.append(size)
            raise PanelError(what)

    monkeypatch.setattr(pipeline, "require", require)
    with pytest.raises(PanelError, match="150 treated units in 10 replications"):
        fit(data, method="trop", nboots=10)
    problem = analysis_of(fit(data)).fit.sample.standardized
    resamples, rough = BootstrapResamples(np.arange(300), 300, 10, 0), StoppingRule(max_iter=1)
    draws = [FALLBACK.fit(problem, rough, resamples.counts(draw), None) for draw in range(10)]
    kept = sum(one.rows.nbytes + one.effects.nbytes for one in draws)
    assert foreseen == [pytest.approx(kept, rel=0.05)]


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_twfe_takes_memory_in_proportion_to_the_rows(options):
    fit(make_panel()).twfe()  # imports
    data = make_panel(300, 150, missing=0.1).eval("x2 = 1e4 * (unit + time) + 10 * x2")
    res = fit(data, **options)
    tracemalloc.start()
    twfe = res.twfe()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * len(data)
    shifted = fit(data.eval("y = y + d * w"), **options).twfe().params["d"] - twfe.params["d"]
    assert shifted == pytest.approx(np.nansum(res.twfe_weights().weights * data["w"]))
