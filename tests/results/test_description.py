"""The methods paragraph states what the fit did, and nothing that it did not do."""

import pytest
from support import INDEX, block, fit, make_panel

from panelcf import CV, datasets, did, fect

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.PanelWarning")


def test_the_sample_and_the_estimate_are_those_of_the_data():
    data = datasets.load("castle")
    data.loc[3, "l_homicide"] = float("nan")
    res = fect("l_homicide ~ post", data, ["sid", "year"], nboots=50, seed=7, alpha=0.1)
    text, treated, (low, high) = res.describe(), data.query("post == 1"), res.conf_int().iloc[0]
    assert "549 observations of 50 units (sid) in 11 periods (year 2000 to 2010)" in text
    assert f"{len(treated)} treated observations of {treated['sid'].nunique()} units" in text
    assert "leaves out 1 row" in text
    assert "50 replications (seed 7)" in text
    assert f"ATT is {res.att:.4f} (standard error {res.bse.iloc[0]:.4f}" in text
    assert f"90% confidence interval {low:.4f} to {high:.4f}" in text
    assert "\n" not in text


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, "No standard errors were computed", "chosen"),
        ({}, "the covariates x1 and x2", "weighted"),
        ({"force": "unit"}, "includes unit fixed effects", "period fixed"),
        ({"weights": "w"}, "average over treated observations are weighted by w", "equally"),
        ({"agg_weights": "w"}, "weights the treated observations by w", "fit is weighted"),
        ({"anticipation": 2}, "omit 2 periods before each onset", "carryover"),
        ({"method": "ife", "r": 2}, "Magnac 2016), with 2 factors", "chosen"),
        ({"method": "ife", "r": (0, 2)}, "0 to 2 factors, by panelcf's 5-fold", "out runs"),
        ({"method": "mc", "lam": 0.01}, "nuclear-norm penalty of 0.01", "chosen"),
        ({"method": "mc", "cv": CV(folds=3)}, "3-fold cross-validation that holds", "pattern"),
        ({"method": "gsynth", "r": 1}, "donor pool has 15 never-treated units", "IFEct"),
        ({"method": "trop", "decay": 0.4, "likeness": 0.5}, "decay 0.4, likeness 0.5", "chosen"),
        ({"vartype": "jackknife"}, "each of the 30 clusters of unit", "bootstrap"),
        ({"vartype": "analytic", "cluster": "pair"}, "15 clusters of pair", "replications"),
        ({"vartype": "analytic", "use_t": False}, "normal distribution", "degrees of freedom"),
        ({"nboots": 40, "ci_method": "percentile"}, "percentile intervals", "t distribution"),
    ],
)
def test_each_option_is_stated(options, said, unsaid):
    text = fit(make_panel(), **options).describe()
    assert said in text
    assert unsaid not in text


def test_the_variance_is_the_one_used_and_not_the_one_asked_for():
    text = fit(block(1, 20), "y ~ d", method="sdid", nboots=20).describe()
    assert "placebo method" in text
    assert "20 never-treated units" in text
    assert "resamples" not in text


def test_a_model_average_gives_each_weight(narrow_trop):
    res = fit(make_panel(), "y ~ d", method="auto")
    weights = res.cv_table.query("chosen")["weight"]
    assert len(weights) > 1
    assert all(f"{weight:.2f} to " in res.describe() for weight in weights)


def test_a_poisson_fit_gives_its_proportional_effect():
    data = make_panel(factors=0).eval("y = abs(y)")
    res = fit(data, "y ~ d", family="poisson")
    treated = data["d"] == 1
    effect = data["y"][treated].sum() / res.fittedvalues[treated].sum() - 1
    assert f"minus one, is {effect:.1%}" in res.describe()


@pytest.mark.parametrize(
    ("estimator", "options", "said"),
    [
        ("cs", {}, "Callaway and Sant'Anna (2021)"),
        ("sa", {}, "compared with never-treated units"),
        ("stacked", {"window": (-2, 2)}, "with the authors' corrective weights"),
        ("dcdh", {}, "whose treatment has not yet changed"),
        ("twfe", {}, "including those already treated"),
    ],
)
def test_the_other_estimators_describe_themselves(estimator, options, said):
    res = did("y ~ d", make_panel(), INDEX, estimator, **options)
    assert said in res.describe()
    assert f"The estimated effect is {res.att:.4f}" in res.describe()


def test_the_report_includes_it(tmp_path, rough_figures):
    res, path = fit(make_panel(), "y ~ d"), tmp_path / "report.html"
    res.report(path, diagnostics=False, backtest=False, robustness=False)
    assert res.describe() in path.read_text(encoding="utf-8")
