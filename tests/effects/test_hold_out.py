import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import fit, least_squares, make_panel, two_way_design

from panelcf import PanelError

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.InferenceWarning")

DATA = make_panel(40, 10, missing=0.05)


@pytest.fixture(scope="module")
def res():
    return fit(DATA, weights="w", nboots=60)


def predicted(res, hidden, averaged):
    effect = least_squares(two_way_design(DATA), DATA["y"], (DATA["d"] == 0) & ~hidden, DATA["w"])
    rows = hidden & averaged & ~np.isnan(effect)
    return np.average(effect[rows], weights=DATA["w"][rows])


def test_each_period_is_predicted_by_a_fit_that_did_not_see_it(res):
    study, onset = res.dynamic(by="region", pre="holdout").params, res.cells["onset"].astype(float)
    assert study.index.equals(res.dynamic(by="region").params.index)
    for (region, time), estimate in study.loc[:, :0].items():
        assert_allclose(estimate, predicted(res, onset == time, DATA["region"] == region))


def test_it_has_the_pretrend_tests_estimates_and_the_fits_effects(res):
    study = res.dynamic(pre="holdout").to_frame()
    assert_frame_equal(
        study.loc[-3:0], res.pretrend_test(4).effects.to_frame(), check_index_type=False
    )
    assert_frame_equal(study.loc[1:], res.dynamic().to_frame().loc[1:])
    assert_allclose(res.plot_data(pre="holdout", periods=(-3, 2)), study.loc[-3:2])


def test_bins_balance_and_origin_apply(res):
    onset = res.cells["onset"].astype(float)
    pooled = res.dynamic(bins=(-5, 1), origin=0, pre="holdout").params
    assert_allclose(pooled[-5], predicted(res, onset <= -4, True))
    whole = onset.between(-1, 3).groupby(DATA["unit"]).transform("sum") == 5
    balanced = res.dynamic(balance=(-1, 3), pre="holdout").params
    assert_allclose(balanced[-1], predicted(res, onset == -1, whole))


def test_anticipation_periods_are_out_of_sample_already():
    res = fit(DATA, anticipation=2)
    held, plain = (res.dynamic(pre=pre).params for pre in ("holdout", "residual"))
    assert_allclose(held.loc[-1:], plain.loc[-1:])
    assert abs(held[-2]) > abs(plain[-2])


def test_periods_that_cannot_be_predicted_are_counted():
    data = make_panel(12, 8).eval(
        "d = 1 * ((unit < 2) & (time > 2002) | (unit == 2) & (time > 2005))"
    )
    res = fit(data.query("unit != 2 or time < 2002 or time > 2005"), "y ~ d", min_t0=2)
    study = res.dynamic(pre="holdout")
    assert study.params.loc[:0].index.tolist() == [-2, -1, 0]
    assert "leaves out 2 observations before onset" in " ".join(str(study).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pre": "loo"}, "pre must be"),
        ({"pre": "holdout", "cumulative": True}, "neither cumulative"),
        ({"pre": "holdout", "balance": (1, 2)}, "needs a period before onset"),
    ],
)
def test_what_it_cannot_do_is_refused(res, options, message):
    with pytest.raises(PanelError, match=message):
        res.dynamic(**options)
