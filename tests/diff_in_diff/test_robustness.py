"""A fit beside the other estimators, against `did` and a literal resample and refit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from diff_in_diff.literal import Wide, att, did, group_time, panel
from matplotlib.figure import Figure
from support import fit, make_survey, quietly, resample

from panelcf import PanelError

ALL = ["cs", "sa", "stacked", "dcdh", "twfe"]
DATA = panel(60, missing=0.05)


def robustness(data=DATA, formula="y ~ d", *, asked=None, **options):
    options = options or {"vartype": "analytic"}
    res = quietly(fit, data, formula, n_jobs=1, **options)
    return res, quietly(res.robustness, **(asked or {}))


def words(table):
    return " ".join(str(table.summary()).split())


def two_periods():
    data = panel(60).query("time in (2002, 2003)")
    return data.assign(d=data["d"] * (data["unit"] % 5 == 0))


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        (DATA, "y ~ d", {}),
        (DATA, "y ~ d + x1", {"weights": "w", "cluster": "pair"}),
        (DATA, "y ~ d", {"anticipation": 1, "use_t": False, "alpha": 0.1}),
        (DATA, "y ~ d | unit + region^time", {}),
        (panel(60, switches=True), "y ~ d", {}),
        (DATA.assign(d=DATA["d"] | (DATA["unit"] == 3)), "y ~ d", {}),
    ],
    ids=["plain", "weighted", "anticipation", "absorbed", "reversals", "always treated"],
)
def test_each_row_is_did_on_the_same_rows(data, formula, options):
    res, table = robustness(data, formula, vartype="analytic", **options)
    frame, rows = table.to_frame(), data.assign(y=data["y"].drop(res.dropped.index))
    assert frame.loc["fe"].tolist() == [res.att, res.bse["d"], 0, 0]
    assert sorted([*table.results, *table.skipped]) == sorted(ALL)
    for key, one in table.results.items():
        own = did(rows, key, formula, **options)
        expected = [own.att, own.bse["d"], own.att - res.att]
        assert frame.loc[key].tolist()[:3] == pytest.approx(expected)
        np.testing.assert_allclose(one.dynamic().to_frame(), own.dynamic().to_frame(), atol=1e-8)
        assert one.nobs == own.nobs == len(data) - len(one.dropped)
    for key, why in table.skipped.items():
        with pytest.raises(PanelError) as refusal:
            did(rows, key, formula, **options)
        assert why in str(refusal.value)


def test_without_never_treated_units_the_last_cohort_is_not_called_never_treated():
    data = panel(60, never=False)
    table = robustness(data)[1]
    for key in ("cs", "sa", "dcdh"):
        assert table.results[key].att == pytest.approx(did(data, key).att)
    assert "not yet treated" in words(table)


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ d", {}), ("y ~ d + x1", {"weights": "v", "cluster": "pair"})]
)
def test_the_bootstrap_error_of_a_difference_is_that_of_literal_refits(formula, options):
    data, window, draws = panel(200), (-1, 2), []
    res, table = robustness(data, formula, asked={"window": window}, nboots=8, **options)
    options = {"weights": options.get("weights"), "se": False}
    for draw in range(8):
        rows = resample(data, res, draw)
        windows = dict.fromkeys(ALL) | {"stacked": window}
        theirs = [did(rows, key, formula, window=windows[key], **options).att for key in ALL]
        draws.append(np.array(theirs) - quietly(fit, rows, formula, **options).att)
    found = table.to_frame()["difference_se"][ALL]
    np.testing.assert_allclose(found, np.std(draws, axis=0, ddof=1), rtol=0.2)


def test_the_jackknife_error_of_a_difference_is_that_of_literal_refits():
    data = panel(200).assign(state=lambda rows: rows["unit"] // 10)
    table = robustness(data, vartype="jackknife", cluster="state")[1]
    draws = []
    for state in range(20):
        rows = data[data["state"] != state]
        theirs = [att(group_time(Wide(rows))), did(rows, "twfe", se=False).att]
        draws.append(np.array(theirs) - fit(rows, "y ~ d").att)
    found = table.to_frame()["difference_se"][["cs", "twfe"]]
    np.testing.assert_allclose(found, np.sqrt(19) * np.std(draws, axis=0), rtol=0.05)


def test_every_variance_gives_about_the_same_error_of_a_difference():
    data, kinds = panel(200), ["jackknife", "analytic", "bootstrap", "bjs", "parametric"]
    tables = {kind: robustness(data, vartype=kind)[1] for kind in kinds}
    errors = [table.to_frame()["difference_se"][ALL] for table in tables.values()]
    for kind, found in zip(kinds, errors, strict=True):
        np.testing.assert_allclose(found, errors[0], rtol=0.15, err_msg=kind)
        assert ("come from a bootstrap" in words(tables[kind])) == (kind in kinds[3:])


@pytest.mark.parametrize("vartype", ["bootstrap", "jackknife", "analytic", "bjs"])
def test_identical_estimators_have_no_difference_and_no_test(vartype):
    table = robustness(two_periods(), vartype=vartype, weights="v")[1]
    np.testing.assert_allclose(table.to_frame()["difference"], 0, atol=1e-9)
    assert table.to_frame()["difference_se"].tolist() == [0] * 6
    assert table.pvalues.isna().all()


def test_identical_estimators_in_clusters_that_hold_treated_and_control_units():
    table = robustness(two_periods(), nboots=200, cluster="pair")[1]
    assert table.to_frame()["difference_se"].tolist() == [0] * 6


def test_estimators_that_agree_with_each_other_have_the_same_difference():
    frame = robustness(panel(60), nboots=50)[1].to_frame().drop(columns="se")
    np.testing.assert_allclose(frame.loc["cs"], frame.loc["sa"])


def test_a_trend_before_onset_makes_the_estimators_differ():
    data = panel(200)
    data["y"] += (data["unit"] % 5 < 3) * (data["time"] - 2000)
    table = robustness(data)[1]
    assert table.pvalues["cs"] < 1e-4
    assert "significant at 5% for Callaway-Sant'Anna" in table.verdict


def test_without_standard_errors():
    table = robustness(se=False)[1]
    assert table.to_frame()[["se", "difference_se"]].isna().all(axis=None)
    assert table.to_frame().loc["cs", "estimate"] == pytest.approx(did(DATA).att)
    assert "std err" not in words(table)


@pytest.mark.parametrize("options", [{"method": "ife", "r": 1}, {"method": "sdid"}], ids=str)
def test_other_methods(options):
    data = panel(100).query("unit % 5 > 1")
    res, table = robustness(data, nboots=8, asked={"estimators": ["cs"]}, **options)
    refits = res.effects().draws.to_numpy()[:, 0]
    theirs = [att(group_time(Wide(resample(data, res, draw)))) for draw in range(8)]
    frame = table.to_frame()
    assert frame.index.tolist() == [options["method"], "cs"]
    assert frame.loc["cs", "difference"] == pytest.approx(did(data).att - res.att)
    assert frame.loc["cs", "difference_se"] == pytest.approx(np.std(theirs - refits, ddof=1), 0.15)


def test_cross_sections_are_compared_by_their_cell_means():
    data = make_survey(30, factors=0)
    table = robustness(data, cross_sections=True, weights="w", vartype="analytic")[1]
    cells = data.assign(y=data["y"] * data["w"]).groupby(["unit", "time", "d"])[["y", "w"]].sum()
    cells = cells.assign(y=cells["y"] / cells["w"]).reset_index()
    for key, one in table.results.items():
        assert one.att == pytest.approx(did(cells, key, weights="w").att)
    assert table.results["cs"].nobs == len(data)
    assert "means of each unit and period" in words(table)


def test_the_treated_observations_of_cross_sections_are_counted_alike():
    data = make_survey(30, factors=0)
    res, table = robustness(data, cross_sections=True, vartype="analytic")
    assert table.results["cs"].effects().count["ATT"] == res.effects().count["ATT"]


def test_options_reach_their_estimators():
    asked = {"estimators": ["stacked", "cs"], "control": "not_yet", "window": (-1, 1)}
    frame = robustness(asked=asked)[1].to_frame()
    assert frame.index.tolist() == ["fe", "stacked", "cs"]
    assert frame.loc["cs", "estimate"] == pytest.approx(did(DATA, control="not_yet").att)
    assert frame.loc["stacked", "estimate"] == pytest.approx(
        did(DATA, "stacked", window=(-1, 1)).att
    )


def test_what_is_left_out_is_listed_with_why():
    table = robustness(panel(60, switches=True))[1]
    assert list(table.skipped) == ["cs", "sa", "stacked"]
    assert "Sun-Abraham, Stacked DID, as each is for a treatment that stays on" in words(table)


def test_latex_the_plot_and_the_pickle():
    res, table = robustness()
    latex = table.as_latex()
    assert latex.count(r"\begin{tabular}") == latex.count(r"\end{tabular}") > 0
    assert f"{table.to_frame().loc['dcdh', 'estimate']:.3f}"[:-1] in latex
    ax = table.plot(Figure().subplots(), periods=(-1, 2))
    drawn = {y for line in ax.lines for y in line.get_ydata()}
    assert {one.dynamic().params[2] for one in [res, *table.results.values()]} <= drawn
    again = pickle.loads(pickle.dumps(table))
    assert words(again) == words(table)
    loaded = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(quietly(loaded.robustness).to_frame(), table.to_frame())


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"estimators": []}, "estimators is empty"),
        ({"estimators": ["fe"]}, "Each of estimators must be"),
        ({"estimators": 3}, "Each of estimators must be"),
        ({"estimators": ["sa"], "control": "never"}, 'control is for "cs"'),
        ({"estimators": "cs", "window": (0, 1)}, 'window is for "stacked"'),
        ({"control": "all"}, "control must be"),
        ({"window": (-2, 0)}, "no treated period"),
        ({"estimators": "stacked", "window": (-9, 9)}, "None of the estimators applies"),
    ],
    ids=str,
)
def test_refusals(asked, message):
    with pytest.raises(PanelError, match=message):
        robustness(asked=asked)


def test_clusters_that_do_not_nest_units_are_refused():
    with pytest.raises(PanelError, match="clusters that nest units"):
        robustness(vartype="analytic", cluster=["unit", "time"])
