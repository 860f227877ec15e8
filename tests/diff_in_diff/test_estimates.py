"""Event studies, groups and intervals made from the comparisons."""

import numpy as np
import pandas as pd
import pytest
from diff_in_diff.literal import Wide, assert_study, did, group_time, mean, means, panel, values
from scipy import stats
from support import INDEX

import panelcf
from panelcf import PanelError

DATA = panel(50, missing=0.1)
WIDE = Wide(DATA, "w", "pair")


@pytest.fixture(scope="module")
def res():
    return did(DATA, weights="w", cluster="pair")


def assert_literal(effects, summarise):
    se = WIDE.se(lambda copies: values(summarise(group_time(WIDE, copies))))
    assert_study(effects, summarise(group_time(WIDE)), se)


def test_group_time_effects(res):
    cells, found = group_time(WIDE), res.dynamic(by="cohort").to_frame()
    expected = {(2000 + cell.cohort, cell.event): cell.estimate for cell in cells}
    assert found["estimate"].drop(0, level="onset").to_dict() == pytest.approx(expected)
    assert found["count"].drop(0, level="onset").tolist() == [sum(cell.treated) for cell in cells]
    assert (found.xs(0, level="onset")[["estimate", "se"]] == 0).all(axis=None)
    expected = {(2000 + c.cohort, 2000 + c.period): c.estimate for c in cells if c.event > 0}
    assert res.effects(["cohort", "time"]).params.to_dict() == pytest.approx(expected)


def test_bins(res):
    def pooled(cells):
        return means([cell._replace(event=min(max(cell.event, -2), 3)) for cell in cells])

    assert_literal(res.dynamic(bins=(-2, 3)), pooled)


def test_a_bin_that_ends_at_the_base_period_leaves_its_zero_out_or_is_refused(res):
    try:
        found = res.dynamic(bins=(0, None)).params[0]
    except PanelError as refusal:
        assert "bins" in str(refusal)  # noqa: PT017
    else:
        assert found == pytest.approx(mean([c for c in group_time(WIDE) if c.event < 0]))


def test_balance(res):
    def balanced(cells):
        return means([cell for cell in cells if cell.cohort < 6 and -2 <= cell.event <= 3])

    assert_literal(res.dynamic(balance=(-2, 3)), balanced)


def test_cumulative(res):
    def summed(cells):
        study = means([cell for cell in cells if cell.event > 0])
        return dict(zip(study, np.cumsum(values(study)), strict=True))

    assert_literal(res.dynamic(cumulative=True), summed)
    own = res.dynamic(by="cohort").params.loc[2004].loc[1:].cumsum()
    np.testing.assert_allclose(res.dynamic(by="cohort", cumulative=True).params.loc[2004], own)


def test_a_cumulative_effect_does_not_skip_a_period_that_has_no_estimate():
    data = panel().query("unit % 5 in (0, 3, 4)")
    res = did(data.assign(y=data["y"].mask(data["time"] == 2005)))
    assert res.dynamic(cumulative=True).params.dropna().index.tolist() == [1, 2]


def test_effects_by_cohort_have_the_joint_covariance_of_their_influences(res):
    influence = WIDE.influence(lambda c: values(means(group_time(WIDE, c), "cohort")))
    np.testing.assert_allclose(res.effects("cohort").cov_params(), influence.T @ influence, 1e-6)
    assert res.effects().params.to_dict() == {"ATT": res.att}


@pytest.mark.parametrize("estimator", ["cs", "sa", "stacked", "dcdh", "twfe"])
def test_the_published_intervals_are_normal_and_narrower(estimator):
    normal, ours = (did(DATA, estimator, alpha=0.1, use_t=use_t) for use_t in (False, True))
    half = stats.norm.ppf(0.95) * ours.bse["d"]
    assert normal.conf_int().iloc[0].tolist() == pytest.approx([ours.att - half, ours.att + half])
    assert ours.conf_int().iloc[0, 1] > ours.att + half
    assert ours.pvalues["d"] > normal.pvalues["d"]


def test_the_band_has_the_quantile_of_the_largest_statistic():
    study = did(panel(300), use_t=False).dynamic()
    critical = ((study.conf_int(simultaneous=True)[1] - study.params) / study.bse).drop(0)
    cov = study.cov_params().drop(index=0, columns=0).to_numpy()
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(len(cov)), cov, 40_000)
    expected = np.quantile(np.abs(draws / np.sqrt(np.diag(cov))).max(axis=1), 0.95)
    np.testing.assert_allclose(critical, expected, rtol=0.02)
    assert study.conf_int(simultaneous=True).loc[0].tolist() == [0, 0]


def test_only_the_band_depends_on_the_draws_and_the_seed():
    options = [{"nboots": 50}, {"nboots": 50}, {"nboots": 50, "seed": 1}, {"nboots": 60}]
    studies = [did(DATA, **one).dynamic() for one in options]
    bands = [study.conf_int(simultaneous=True).loc[1, 1] for study in studies]
    assert bands[0] == bands[1]
    assert len(set(bands)) == 3
    assert len({study.conf_int().loc[1, 1] for study in studies}) == 1


@pytest.mark.parametrize("estimator", ["cs", "sa", "stacked", "dcdh", "twfe"])
def test_one_treated_unit_has_no_standard_error(estimator):
    data = panel().query("unit == 0 or unit % 5 > 2")
    with pytest.warns(panelcf.InferenceWarning, match="placebo standard errors"):
        res = panelcf.did("y ~ d", data, INDEX, estimator)
    assert np.isfinite(res.att)
    assert res.bse.isna().all()


@pytest.mark.parametrize("estimator", ["cs", "sa", "stacked", "dcdh", "twfe"])
def test_an_outcome_without_noise_has_no_standard_error(estimator):
    # dcdh centres a cohort of one on its controls too, so that its effect counts as noise.
    for n in (30,) if estimator == "dcdh" else (7, 8, 30):
        data = panel(n)
        data["y"] = 2.0 * data["d"] + (data["time"] - 2000) / 99
        res = did(data, estimator, weights="w")
        assert res.bse.isna().all()
        assert res.dynamic().bse.drop(0).isna().all()


@pytest.mark.parametrize(
    ("estimator", "method", "options", "message"),
    [
        ("cs", "effects", {"by": "region"}, "For other groups, use fect"),
        ("cs", "effects", {"by": []}, "by"),
        ("cs", "effects", {"by": DATA["region"]}, "by must be"),
        ("stacked", "effects", {"by": "time"}, "defines no effects by time"),
        ("dcdh", "effects", {"by": "cohort"}, "defines no effects by cohort"),
        ("twfe", "dynamic", {"by": "cohort"}, "defines no effects by cohort"),
        ("cs", "dynamic", {"by": "time"}, '"cohort" only'),
        ("cs", "dynamic", {"balance": (-5, 5)}, "shorter window"),
        ("dcdh", "dynamic", {"balance": (0, 1)}, "balance"),
        ("cs", "dynamic", {"bins": (1, 3)}, "would pool"),
        ("cs", "dynamic", {"bins": (-2, 2), "cumulative": True}, "takes no bins"),
        ("cs", "dynamic", {"balance": (2, 3), "cumulative": True}, "starts at period 1"),
        ("cs", "dynamic", {"cumulative": "yes"}, "cumulative must be"),
    ],
)
def test_refusals(estimator, method, options, message):
    with pytest.raises(PanelError, match=message):
        getattr(did(DATA, estimator), method)(**options)


def test_rounding_error_in_a_regression_is_not_a_standard_error():
    unit, time = np.divmod(np.arange(48), 6)
    d = time >= np.array([3, 1, 6, 3, 3, 2, 5, 6])[unit]
    y = list(map(int, "101111000010110111101100100101000000000101011100"))
    data = pd.DataFrame({"unit": unit, "time": time, "y": y, "d": 1 * d, "pair": unit // 2})
    res = did(data, "sa", cluster="pair", anticipation=1)
    assert np.isnan(res.dynamic(by="cohort").bse[3, 1])
