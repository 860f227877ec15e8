import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import fit, make_panel

from panelcf import PanelError

DATA = make_panel(60, reversals=True, missing=0.05).eval("y = y + 20")


@pytest.fixture(scope="module")
def res():
    return fit(DATA, weights="w", nboots=100)


@pytest.fixture(scope="module")
def cells(res):
    return res.cells.join(DATA[["w", "region", "x1"]])


def means(cells, by, column="effect"):
    sums = cells.assign(total=cells[column] * cells["w"]).groupby(by)[["total", "w"]].sum()
    return sums["total"] / sums["w"]


def assert_same(effects, expected):
    assert effects.params.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(effects.params, expected, atol=1e-10)


def test_cells(res):
    columns = "unit time treated onset exit outcome counterfactual effect leverage"
    assert res.cells.columns.tolist() == columns.split()
    pd.testing.assert_frame_equal(res.cells[["unit", "time"]], DATA[["unit", "time"]])
    np.testing.assert_allclose(res.fittedvalues + res.resid, DATA["y"])
    assert res.nobs == len(DATA)


@pytest.mark.parametrize("by", ["region", "unit", "time", "onset", ["region", "time"]])
def test_groups(res, cells, by):
    treated = cells[cells["treated"]]
    assert_same(res.effects(by=by), means(treated, by))
    assert res.effects(by=by).count.tolist() == treated.groupby(by).size().tolist()


def test_cohorts_series_and_missing_groups(res, cells):
    treated = cells[cells["treated"]]
    assert_same(
        res.effects(by="cohort"), means(treated, treated.groupby("unit")["time"].transform("min"))
    )
    thirds = pd.qcut(DATA["x1"], 3)
    assert_same(res.effects(by=thirds[::-1]), means(treated, thirds.astype(object)))
    gappy = res.effects(by=DATA["region"].replace(1, np.nan))
    np.testing.assert_allclose(gappy.params, means(treated, "region")[[0, 2, 1]])


def test_units_weighted_equally(res, cells):
    expected = means(cells[cells["treated"]], ["region", "unit"]).groupby("region").mean()
    assert_same(res.effects(by="region", weighting="unit"), expected)


def test_where(res, cells):
    expected = means(cells[cells["treated"]], "region")[1]
    mask = DATA["region"] == 1
    for where in (mask, mask.to_numpy(), mask[::-1], lambda c: c["unit"] % 3 == 1):
        assert res.effects(where=where).params["ATT"] == pytest.approx(expected)
    assert res.effects(where=lambda c: c["exit"] == 0).params["ATT"] == pytest.approx(
        res.dynamic("exit").params[0]
    )


def test_scales(res, cells):
    treated = cells[cells["treated"]].eval("gap = log(outcome / counterfactual)")
    shares = means(treated, "region") / means(treated, "region", "counterfactual")
    assert_same(res.effects(by="region", scale="proportional"), shares)
    assert_same(res.effects(by="region", scale="log"), means(treated, "region", "gap"))
    for scale in ("proportional", "log"):
        with pytest.raises(PanelError, match="needs positive outcomes"):
            fit(make_panel()).effects(scale=scale)


def test_event_studies(res, cells):
    assert_same(res.dynamic("exit"), means(cells, "exit"))
    assert_same(res.dynamic(by="region"), means(cells, ["region", "onset"]))
    window = cells[cells["onset"].between(-2, 2).fillna(False)]
    whole = window[window.groupby("unit")["onset"].transform("size") == 5]
    assert_same(res.dynamic(balance=(-2, 2)), means(whole, "onset"))


def test_cumulative(res):
    study, total = res.dynamic().select(slice(1, None)), res.dynamic(cumulative=True)
    assert_same(total, study.params.cumsum())
    assert total.bse[2] == pytest.approx(study.draws[[1, 2]].sum(axis=1, skipna=False).std())
    by_region = res.dynamic(by="region").params.loc[:, 1:].groupby("region").cumsum()
    assert_same(res.dynamic(by="region", cumulative=True), by_region)


def test_a_cumulative_sum_stops_at_a_gap():
    data = (
        make_panel().eval("d = 1 * ((unit < 12) & (time > 2008))").query("d == 0 or time != 2011")
    )
    total = fit(data).dynamic(cumulative=True)
    assert total.params.index.tolist() == [1, 2]
    assert "leaves out 2 later" in str(total)


def test_aitc(res, cells):
    changes = cells[((cells["onset"] == 1) | (cells["exit"] == 0)).fillna(False)]
    assert res.aitc().params["AITC"] == pytest.approx(
        np.average(changes["effect"], weights=changes["w"])
    )


def test_the_statsmodels_members(res):
    cov, params, t = res.cov_params(), res.params, stats.t(res.df_inference)
    np.testing.assert_allclose(res.pvalues, 2 * t.sf(np.abs(params / res.bse)))
    np.testing.assert_allclose(res.conf_int(0.1)[1], params + t.ppf(0.95) * res.bse)
    row = np.array([0, 1, 2.0])
    for spec in ("x1 + 2 * x2 = 0.1", (row[None], [0.1])):
        test = res.t_test(spec)
        assert test.tvalue.item() == pytest.approx((row @ params - 0.1) / np.sqrt(row @ cov @ row))
    assert "coef" in str(test.summary())
    gap = params[1:] - [1, -0.5]
    wald = res.wald_test("x1 = 1, x2 = -0.5", use_f=False)
    assert wald.statistic == pytest.approx(gap @ np.linalg.solve(cov.iloc[1:, 1:], gap))
    assert wald.pvalue == pytest.approx(stats.chi2.sf(wald.statistic, 2))
    assert "chi2" in str(wald)
    study = res.dynamic()
    assert study.t_test("`1` - `-1`").effect.item() == pytest.approx(
        study.params[1] - study.params[-1]
    )


def test_equality_across_groups(res):
    effects = res.effects(by="region")
    gaps = effects.draws.diff(axis=1).iloc[:, 1:]
    values = effects.params.diff()[1:]
    test, distance = effects.equality_test(), values @ np.linalg.solve(gaps.cov(), values)
    assert test.fvalue == pytest.approx(distance / 2 * test.df_denom / (test.df_denom + 1))
    assert res.dynamic(by="region", balance=(0, 1)).equality_test().df_num == 4


def test_printing(res):
    text = str(res.summary())
    assert f"{res.att:.4f}" in text
    assert max(map(len, text.splitlines())) == 78
    assert repr(res) == text
    assert "region" in repr(res.effects(by="region"))
    marked = fit(DATA.rename(columns={"y": "<b>_%"}), "`<b>_%` ~ d")
    assert "&lt;b&gt;" in marked._repr_html_()
    assert r"\_\%" in marked.summary().as_latex()


@pytest.mark.parametrize(("scale", "shown"), [(1e12, "e+12"), (1e-12, "e-12"), (1e-3, "0.002")])
def test_extreme_scales_keep_their_digits(scale, shown):
    text = str(fit(DATA.assign(y=(DATA["y"] + DATA["d"] / 2) * scale), nboots=20))
    assert shown in next(line for line in text.splitlines() if line.startswith("ATT (d)"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.dynamic(balance=(3, -2)), "backwards"),
        (lambda res: res.dynamic(balance=(-30, 2)), "a shorter window"),
        (lambda res: res.dynamic("start"), "anchor must be"),
        (lambda res: res.effects(by="regoin"), 'Did you mean "region"'),
        (lambda res: res.effects(where=DATA["unit"] > 99), "no treated observation"),
        (lambda res: res.effects(where=[True, False]), "do not line up"),
        (lambda res: res.effects(where=DATA["region"]), "True and False"),
        (lambda res: res.effects(where="region == 1"), "must be a mask"),
        (lambda res: res.effects().equality_test(), "only one group"),
        (lambda res: res.t_test("x3 = 0"), "estimates are"),
        (lambda res: res.dynamic().t_test("1 = 2"), "backticks"),
        (lambda res: res.wald_test("x1 = 0, 2 * x1 = 1"), "singular"),
        (lambda res: fit(DATA).t_test("d = 0"), "se=False"),
        (lambda res: fit(make_panel()).dynamic("exit"), "no exit"),
    ],
)
def test_mistakes(res, call, message):
    with pytest.raises(PanelError, match=message):
        call(res)
