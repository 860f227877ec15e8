import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import INDEX, fit, make_panel, make_survey, quietly

import panelcf
from panelcf.inference.simultaneous_bands import adjusted_pvalues

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.PanelWarning")


def rising(data):
    """Have the treated units' outcome rise towards each onset."""
    onset = quietly(fit, data, cross_sections="sex" in data).cells["onset"].astype(float)
    return data.assign(y=data["y"] + onset.reindex(data.index).fillna(0))


def words(thing):
    return " ".join(str(thing).split())


CLEAN = make_panel(40, 12, factors=0)
RISING = rising(CLEAN)


def test_the_adjustment_is_the_chance_that_the_largest_normal_is_so_far_out():
    cov = np.array([[1, 0.9, 0.2], [0.9, 1, 0.1], [0.2, 0.1, 1]])
    pvalues, root = np.array([0.02, 0.3, 1e-9]), np.linalg.cholesky(cov).T * [1, 5, 0.1]
    z = stats.norm.isf(pvalues[:2, None] / 2) * np.ones(3)
    inside = [stats.multivariate_normal(cov=cov).cdf(one, lower_limit=-one) for one in z]
    assert_allclose(adjusted_pvalues(root, pvalues, 0), [*(1 - np.array(inside)), 3e-9], rtol=0.05)


def test_false_alarms_are_controlled_across_the_tests():
    alarms = alone = 0
    for seed in range(100):
        data = make_panel(60, 9, seed=seed, factors=0, reversals=True)
        diagnosis = fit(data, "y ~ d", vartype="analytic", alpha=0.2).diagnose(pretrend_periods=3)
        alarms += diagnosis.conclusion.rejected
        alone += (diagnosis.to_frame()[["pvalue", "slope_pvalue"]] < 0.2).any(axis=None)
    assert 10 <= alarms <= 28 < 40 < alone


def test_without_evidence_it_says_what_could_be_missed():
    diagnosis = fit(CLEAN, vartype="analytic").diagnose()
    conclusion, tests = diagnosis.conclusion, diagnosis.tests
    assert (conclusion.rejected, conclusion.method, conclusion.code) == (False, None, "")
    assert words(conclusion).startswith("There is no evidence against the FEct model")
    bias, shift = map(
        float, re.findall(r"(?:biases the ATT by|effect of) (\S+)", words(conclusion))
    )
    # The adjustment costs each test some power, but less than Bonferroni's would.
    bonferroni, alone, spare = stats.t.isf(
        [0.025 * 0.95 / 3, 0.025, 0.2], tests["placebo"].df_inference
    )
    most = (bonferroni + spare) / (alone + spare)
    assert 1 < bias / tests["pretrend"].power()["bias"][0.8] < most
    assert 1 < shift / tests["placebo"].detectable < most
    assert repr(pickle.loads(pickle.dumps(diagnosis)).conclusion) == repr(conclusion)


def test_it_comes_first_in_every_format():
    diagnosis = fit(RISING, vartype="analytic").diagnose()
    assert diagnosis.conclusion.rejected is True
    for form in ("text", "html", "latex", "csv"):
        text = getattr(diagnosis.summary(), f"as_{form}")()
        assert text.index("There is evidence") < text.index("fect(") < text.index("Dep. variable")


def test_a_pass_is_explained_beside_what_could_be_missed():
    res = fit(CLEAN.eval("y = y - 1.98 * d"), vartype="analytic")
    diagnosis = res.diagnose(threshold=1)
    assert diagnosis.tests["placebo"].status == "passes"
    assert "cannot rule out a bias as large as the estimate" in words(diagnosis.conclusion)
    for printed in (diagnosis, *diagnosis.tests.values()):
        assert "A pass only rules out errors beyond the equivalence range" in words(printed)


def test_a_gross_violation_in_one_early_period_is_found():
    data = make_panel(200, factors=0)
    bump = fit(data).cells["onset"].isin([-4]).to_numpy(bool)
    found = fit(data.assign(y=data["y"] + 0.5 * bump), vartype="analytic").diagnose().conclusion
    assert "are not all zero" in words(found)


def test_a_trend_is_not_taken_for_carryover():
    data = make_panel(100, 18, factors=0, reversals=True)
    data["y"] += 0.3 * (data["time"] - 2000) * (data["unit"] < 50)
    assert fit(data, vartype="analytic").diagnose().conclusion.method == "auto"


def test_carryover_is_cured_by_the_call_that_it_gives():
    data = make_panel(100, 18, factors=0, reversals=True)
    data["y"] += fit(data).cells["exit"].isin([1, 2, 3]).to_numpy(bool)
    found = fit(data, vartype="analytic").diagnose().conclusion
    assert (found.rejected, found.method) == (True, None)
    assert "carryover_rm=3" in found.code
    assert not eval(found.code, {"fect": panelcf.fect, "data": data}).diagnose().conclusion.rejected


@pytest.mark.parametrize(
    ("data", "formula", "options", "method"),
    [
        (RISING, "y ~ d + x1", {"vartype": "analytic"}, "sdid"),
        (RISING, "y ~ d", {"agg_weights": "w", "cluster": "pair", "anticipation": 1}, "sdid"),
        (RISING, "y ~ d", {"method": "mc", "lam": 1.0}, "sdid"),
        (RISING, "y ~ d", {"method": "ife", "r": 0, "vartype": "parametric"}, "sdid"),
        (RISING, "y ~ d", {"weights": "w"}, "auto"),
        (RISING, "y ~ d", {"force": "unit"}, "auto"),
        (RISING.drop(index=3), "y ~ d", {}, "auto"),
        (RISING.query("unit < 25"), "y ~ d", {}, "auto"),
        (rising(make_panel(40, 12, factors=0, reversals=True)), "y ~ d", {}, "auto"),
        (rising(make_survey(30, 12, factors=0)), "y ~ d", {"cross_sections": True}, "sdid"),
        (RISING, "y ~ d", {"cluster": ["unit", "time"], "vartype": "analytic"}, "ife"),
    ],
)
def test_the_next_call_suits_the_design_and_runs(data, formula, options, method):
    options = options | ({} if options.get("vartype") == "analytic" else {"nboots": 40})
    res = panelcf.fect(formula, data, INDEX, **options)
    found = res.diagnose(pretrend_periods=4).conclusion
    assert found.method == method

    def without_draws(*arguments, **given):
        assert given.get("vartype") == (options.get("vartype") if method == "ife" else None)
        folds = {"cv": panelcf.CV("placebo", folds=2)} if method != "sdid" else {}
        return panelcf.fect(*arguments, **given | {"nboots": 2} | folds)

    following = eval(found.code, {"fect": without_draws, "data": data})
    assert following.n_units == res.n_units
    assert f"method={method!r}" in found.code


@pytest.mark.parametrize(("method", "following"), [("sdid", "auto"), ("auto", None)])
def test_the_advice_does_not_go_in_a_circle(method, following):
    data = CLEAN.assign(y=CLEAN["y"] + 3 * fit(CLEAN).cells["onset"].isin([0, -1]).to_numpy(bool))
    found = fit(data, method=method, nboots=20).diagnose(pretrend_periods=2).conclusion
    assert (found.rejected, found.method) == (True, following)
    assert "anticipation=k" in words(found)


def test_a_poisson_fit_is_not_sent_to_a_linear_method():
    data = RISING.assign(y=np.exp(RISING["y"] / 5))
    found = fit(data, family="poisson", vartype="analytic").diagnose().conclusion
    assert (found.rejected, found.method) == (True, None)
    assert "unit trends" in words(found)
