"""What a Poisson fit reports: proportional effects, their intervals on the log scale, and tests."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import INDEX, block, fit, make_panel, quietly

from panelcf import IdentificationWarning, PanelError, backtest, compare
from panelcf.cli import main

POISSON = {"formula": "y ~ d", "family": "poisson"}


def counts(data, effect=-0.3, spread=0.5, seed=0):
    rng = np.random.default_rng(seed)
    mean = np.exp(4 + spread * data["z"] + 0.08 * (data["time"] - 2000)) * (1 + effect * data["d"])
    return data.assign(y=rng.poisson(mean * rng.gamma(50, 0.02, len(data))))


@pytest.fixture(scope="module")
def data():
    return counts(make_panel(50, 12))


@pytest.fixture(scope="module")
def res(data):
    return fit(data, nboots=60, **POISSON)


def test_the_interval_and_the_test_are_those_of_the_log(res):
    effect = res.effects()
    log, se = np.log1p(effect.params.item()), np.log1p(effect.draws["ATT"]).std()
    t = stats.t(effect.df_inference.item())
    np.testing.assert_allclose(
        effect.conf_int().iloc[0], np.expm1(log + se * t.ppf([0.025, 0.975]))
    )
    assert effect.bse.item() == pytest.approx(np.exp(log) * se)
    assert effect.pvalues.item() == pytest.approx(2 * t.cdf(-abs(log) / se))
    assert effect.t_test("ATT = 0").pvalue == pytest.approx(effect.pvalues.item())
    assert effect.wald_test(f"ATT = {effect.conf_int().iloc[0, 0]}").pvalue == pytest.approx(0.05)
    assert effect.params.item() == pytest.approx(-0.3, abs=0.05)


@pytest.mark.parametrize("method", ["percentile", "basic"])
def test_bootstrap_intervals_are_formed_in_logs_too(data, method):
    effect = fit(data, nboots=60, ci_method=method, **POISSON).effects()
    ends = np.log1p(effect.draws["ATT"]).quantile([0.025, 0.975]).to_numpy()
    ends = ends if method == "percentile" else 2 * np.log1p(effect.params.item()) - ends[::-1]
    np.testing.assert_allclose(effect.conf_int().iloc[0], np.expm1(ends))


@pytest.mark.parametrize("vartype", ["jackknife", "analytic", "parametric"])
def test_the_variances_agree_and_exceed_poissons(res, data, vartype):
    draws = {"nboots": 100} if vartype == "parametric" else {}
    other = fit(data.assign(y=100 * data["y"]), vartype=vartype, **draws, **POISSON)
    assert other.effects().bse.item() == pytest.approx(res.effects().bse.item(), rel=0.3)


def test_one_large_unit_leaves_few_degrees_of_freedom(res, data):
    large = quietly(
        fit, data.eval("y = y * (1 + 999 * (unit == 0))"), vartype="analytic", **POISSON
    )
    assert large.effects().df_inference.item() < 2 < 10 < res.effects().df_inference.item()
    assert "a few have most of the weight" in " ".join(large.notes)


def test_placebo_errors_come_from_units_of_like_size():
    data, rng = block(2, 100), np.random.default_rng(0)
    size = np.append([30, 3000], np.geomspace(10, 10_000, 100))
    data["y"] = rng.poisson(size[data["unit"]])
    res = fit(data, nboots=200, **POISSON)
    assert res.vartype == "parametric"
    # A Poisson total over 6 periods, against one over 8.
    expected = np.sqrt((1 / 6 + 1 / 8) / size[:2])
    by_unit = res.effects("unit")
    np.testing.assert_allclose(by_unit.bse / (1 + by_unit.params), expected, rtol=0.4)


def test_everything_is_proportional_by_default_and_says_so(res):
    totals = res.cells.groupby("onset")[["outcome", "counterfactual"]].sum()
    study = res.dynamic()
    np.testing.assert_allclose(study.params, totals["outcome"] / totals["counterfactual"] - 1)
    assert "share of the counterfactual" in str(study)
    assert str(res).split("=" * 78)[2].split("\n")[3].startswith("Proportional")
    assert res.aitc().params.item() == study.params[1]
    for kind, options in {"gap": {}, "calendar": {}, "hte": {"covariate": "z"}}.items():
        assert "Proportional" in res.plot(kind, Figure().subplots(), **options).get_ylabel()
    levels = res.dynamic(scale="level").params
    np.testing.assert_allclose(res.dynamic(cumulative=True).params, levels.loc[1:].cumsum())
    paths = res.plot_data("counterfactual")
    np.testing.assert_allclose(paths["outcome"] - paths["counterfactual"], levels[paths.index])


def test_the_placebo_test_is_the_fit_with_an_earlier_onset(res, data):
    hidden = res.cells["onset"].isin([-1, 0])
    earlier = fit(data.assign(d=hidden)[data["d"] == 0], **POISSON)
    test = res.placebo_test(2, threshold=0.1)
    assert test.estimate == pytest.approx(earlier.effects().params.item())
    assert res.placebo_test(2, scale="level").estimate == pytest.approx(earlier.att)
    z = (np.log1p(test.estimate) - np.log([0.9, 1.1])) * (1 + test.estimate) / test.se
    assert test.tost_pvalue == pytest.approx(stats.t.cdf([-z[0], z[1]], test.df_inference).max())
    # The noise has a standard deviation of about a sixth of the mean.
    assert res.placebo_test().threshold == pytest.approx(0.36 / 6, rel=0.2)


def test_the_diagnosis_sees_an_early_effect_and_advises_what_the_family_allows(res, data):
    assert {test.status for test in quietly(res.diagnose).tests.values()} <= {
        "passes",
        "inconclusive",
    }
    early = data.assign(y=data["y"] * (1 + 0.5 * res.cells["onset"].isin([-1, 0])))
    diagnosis = fit(early, vartype="analytic", **POISSON).diagnose()
    assert [test.status for test in diagnosis.tests.values()] == ["fails", "fails"]
    assert "proportional" in str(diagnosis)
    assert "ife" not in " ".join(diagnosis.next_steps).split('"')
    assert "Proportional" in diagnosis.plot(Figure().subplots()).get_xlabel()


@pytest.mark.parametrize("restriction", ["relative", "smooth"])
def test_sensitivity_is_in_logs(res, restriction):
    found = res.sensitivity(restriction, bounds=[0], periods=1)
    assert found.estimate == pytest.approx(np.log(0.7), abs=0.1)
    assert "log mean y" in str(found)


def test_the_permutation_test_ranks_ratios_and_the_conformal_test_is_refused():
    res = fit(counts(block(1, 15), effect=-0.5, spread=1.5), **POISSON)
    test = res.permutation_test()
    assert (test.estimate, test.pvalue) == pytest.approx((res.effects().params.item(), 1 / 16))
    assert test.plot(Figure().subplots()).has_data()
    with pytest.raises(PanelError, match="Poisson"):
        res.conformal_test()


@pytest.mark.parametrize("multiplicative", [True, False])
def test_the_backtest_prefers_the_true_link(data, multiplicative):
    if not multiplicative:
        data = data.eval("y = 40 + 10 * z + 10 * (time - 2000) + w")
    models = {"linear": fit(data, "y ~ d"), "Poisson": fit(data, **POISSON)}
    assert backtest(models).preferred == ("Poisson" if multiplicative else "linear")


@pytest.mark.usefixtures("rough_figures")
def test_the_table_and_the_report(res, data, tmp_path):
    table = compare({"linear": fit(data, "y ~ d"), "Poisson": res}, digits=3)
    (row,) = (line for line in str(table).splitlines() if line.startswith("d, proportional"))
    assert f"{res.effects().params.item():.3f}" in row
    res.report(file := tmp_path / "report.html", diagnostics=False)
    assert f"{res.effects().params.item():.1%} of their imputed total" in file.read_text("utf-8")


def test_the_command(data, tmp_path, capsys):
    data.to_csv(file := tmp_path / "panel.csv", index=False)
    flags = "--family poisson --exposure w --no-se --backtest fe --json"
    assert main([str(file), "y ~ d", "--index", *INDEX, *flags.split()]) == 0
    found, res = json.loads(capsys.readouterr().out), fit(data, exposure="w", **POISSON)
    assert (found["family"], found["scale"]) == ("poisson", "proportional")
    estimates = [found[key]["estimate"] for key in ("att", "att_scaled")]
    assert estimates == pytest.approx([res.att, res.effects().params.item()])
    assert [row["term"] for row in found["backtest"]] == ["Poisson FEct", "FEct"]


def test_a_linear_fit_that_imputes_negative_counts_says_so(shared):
    data = pd.read_csv(shared / "data" / "mpdta.csv").rename(columns={"countyreal": "unit"})
    res = fit(data.rename(columns={"year": "time"}), "emp ~ d")
    message = 'negative value for 46 observations.*family="poisson"'
    for call in (res.effects, res.dynamic):
        with pytest.warns(IdentificationWarning, match=message):
            call(scale="proportional")
    with pytest.warns(IdentificationWarning, match=message):
        res.effects(scale="log")
    with pytest.raises(PanelError, match=message):
        res.dynamic(scale="log")
    assert "poisson" not in str(res.effects())


def test_a_treated_unit_smaller_than_every_donor_gets_errors_for_its_own_size():
    data, rng = block(1, 40), np.random.default_rng(0)
    data["y"] = rng.poisson(np.where(data["unit"] == 0, 20, 2000))
    effect = fit(data, nboots=200, **POISSON).effects()
    se = effect.bse.item() / (1 + effect.params.item())
    assert se == pytest.approx(np.sqrt((1 / 6 + 1 / 8) / 20), rel=0.35)


def test_a_t_test_has_the_interval_of_the_log_scale(res):
    study = res.dynamic().select([1, 2])
    np.testing.assert_allclose(study.t_test(np.eye(2)).conf_int(), study.conf_int())
    np.testing.assert_allclose(study.t_test(-np.eye(2)).conf_int(), -study.conf_int()[[1, 0]])
    difference = study.t_test([1, -1])
    assert difference.conf_int().mean() == pytest.approx(difference.effect.item())


def test_a_placebo_test_reports_the_separation_that_hiding_makes():
    data = counts(block(8, 20)).eval("y = y * ((unit > 0) | (time > 2004))")
    res = fit(data, vartype="analytic", **POISSON)
    assert res.separated.empty
    assert "Separation gives 3 held-out observations" in " ".join(res.placebo_test().notes)


def test_draws_without_an_event_stay_in_the_lower_tail_and_the_plot_stays_readable():
    data = counts(block(8, 20)).eval("y = y * ((d == 0) | (unit == 0) | (time != 2009))")
    study = fit(data, nboots=50, **POISSON).dynamic()
    draws = study.draws[2]
    assert draws.notna().all()
    assert (draws == draws.min()).mean() > 0.2
    data = data.query("unit < 2 or unit > 7").eval("y = y * (1 + 2 * d * unit)")
    res = quietly(fit, data, vartype="jackknife", **POISSON)
    assert (
        res.plot_data()["ci_high"].max() > 20 > 5 > res.plot(ax=Figure().subplots()).get_ylim()[1]
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_each_test_and_plot_follows_its_scale(family):
    data = counts(make_panel(40, reversals=True))
    res, level = fit(data, "y ~ d", family=family, vartype="analytic"), data["y"].mean()

    def sizes(scale):
        tests = quietly(res.diagnose, carryover_periods=1, pretrend_periods=2, scale=scale).tests
        assert [test.scale for test in tests.values()] == [scale] * 3
        plots = ("calendar", {}), ("hte", {"covariate": "z"})
        drawn = [quietly(res.plot_data, kind, scale=scale, **more) for kind, more in plots]
        errors = [tests["placebo"].se, tests["carryover"].se, tests["pretrend"].min_range]
        return np.array([*errors, *(frame["estimate"].abs().mean() for frame in drawn)])

    ratios = sizes("level") / sizes("proportional")
    assert ((level / 2 < ratios) & (ratios < 2 * level)).all()
