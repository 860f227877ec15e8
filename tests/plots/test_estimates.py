import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import fit, make_panel

from panelcf import PanelError, fect, overlay

ENDS = ["ci_low", "ci_high"]


@pytest.mark.parametrize(
    ("kind", "asked"),
    [("gap", {}), ("exit", {"anchor": "exit"}), ("cumulative", {"cumulative": True})],
)
def test_an_event_study_draws_its_estimates_intervals_and_counts(res, ax, drawn, kind, asked):
    expected = res.dynamic(**asked).to_frame().loc[-3:3]
    assert_frame_equal(res.plot_data(kind, periods=(-3, 3)), expected)
    assert res.plot(kind, ax, periods=(-3, 3)) is ax
    assert_allclose(drawn.points(), np.column_stack([expected.index, expected["estimate"]]))
    assert_allclose(drawn.segments()[:, :, 1], expected[ENDS])
    assert drawn.bars() == expected["count"].tolist()


def test_thin_tails_are_left_out_until_asked_for(res):
    count, shown = res.dynamic().count, res.plot_data().index
    assert 0 < len(shown) < len(count)
    assert count.drop(shown).max() < 0.1 * count.max()
    assert res.plot_data(periods=(None, None)).index.equals(count.index)


def test_the_band_covers_the_periods_shown(res, ax, drawn):
    res.plot(ax=ax, periods=(1, 3), simultaneous=True)
    band = res.dynamic().select(slice(1, 3)).conf_int(simultaneous=True)
    assert_allclose(drawn.segments()[:, :, 1], band)


def test_a_column_of_true_effects_is_averaged_with_the_fits_weights(staggered, ax, drawn):
    res = fect("y ~ d", staggered, ["unit", "year"], weights="w", se=False)
    res.plot(ax=ax, truth="effect", periods=(1, 1))
    first = staggered[res.cells["onset"].eq(1).fillna(False)]
    assert_allclose(drawn.line("True effect"), [[1, np.average(first.effect, weights=first.w)]])


def test_truth_may_be_a_constant_or_given_by_event_time(res):
    assert res.plot_data(truth=2, periods=(0, 2))["truth"].tolist() == [0, 2, 2]
    assert_allclose(res.plot_data(truth={1: 3}, periods=(0, 1))["truth"], [np.nan, 3])


def test_without_standard_errors_the_points_stand_alone(data, ax):
    res = fect("y ~ d", data, ["unit", "time"], se=False)
    res.plot(ax=ax)
    assert not ax.collections
    assert ax.get_ylabel() == "Effect on y"
    with pytest.raises(PanelError, match="needs standard errors"):
        res.plot(simultaneous=True)


def test_groups_stand_side_by_side_in_shapes_of_their_own(res, ax, drawn):
    res.plot(ax=ax, by="region", periods=(-2, 2))
    expected = res.dynamic(by="region").params
    for name in ("north", "south", "west"):
        assert_allclose(drawn.line(name)[:, 0].round(), range(-2, 3))
        assert_allclose(drawn.line(name)[:, 1], expected[name].loc[-2:2])
    assert len({line.get_marker() for line in ax.get_legend().legend_handles}) == 3


def test_many_groups_are_one_line_each(res, data, ax):
    res.plot(ax=ax, by="unit")
    heights = np.concatenate([path[:, 1] for path in ax.collections[0].get_segments()])
    assert_allclose(heights, res.plot_data(by="unit")["estimate"])
    with pytest.raises(PanelError, match="fewer groups"):
        res.plot(by=data["unit"] % 7, simultaneous=True)


def test_grouped_effects_are_named_rows(res, ax, drawn):
    effects = res.effects(by="region")
    effects.plot(ax)
    assert_allclose(drawn.points()[:, 0], effects.params)
    assert_allclose(drawn.segments()[:, :, 0], effects.conf_int())
    assert [tick.get_text() for tick in drawn.ticks("y")] == ["north", "south", "west"]


def test_calendar_effects_stand_at_their_own_years(staggered, ax, drawn):
    res = fect("y ~ d", staggered, ["unit", "year"], se=False)
    res.plot("calendar", ax, periods=(2008, 2011))
    expected = res.cells.query("treated").groupby("year")["effect"].mean().loc[2008:2011]
    assert_allclose(drawn.points(), expected.reset_index())


def test_boxes_are_quantiles_of_the_single_effects(res, ax, drawn):
    res.plot("box", ax, periods=(1, 1))
    cells = res.cells.dropna(subset="onset").query("onset == 1")
    p05, p25, median, p75, p95 = np.quantile(cells["effect"], [0.05, 0.25, 0.5, 0.75, 0.95])
    assert_allclose(drawn.segments(0)[0, :, 1], [p05, p95])
    assert_allclose(ax.patches[0].get_bbox().intervaly, [p25, p75])
    assert_allclose(drawn.segments(1)[0, :, 1], median)


@pytest.mark.parametrize("bins", [4, [-np.inf, 0, 1, np.inf]])
def test_binned_effects_equal_effects_by_bin(res, data, ax, drawn, bins):
    x = data.loc[data["d"] == 1, "x1"]
    binned = pd.qcut(x, bins) if bins == 4 else pd.cut(x, bins)
    expected = res.effects(by=binned.cat.codes).to_frame()
    res.plot("hte", ax, covariate="x1", bins=bins)
    assert_allclose(drawn.points()[:, 0], x.groupby(binned, observed=True).median())
    assert_allclose(drawn.points()[:, 1], expected["estimate"])
    assert_allclose(drawn.segments()[:, :, 1], expected[ENDS])


def test_observations_outside_every_bin_are_counted(res, data, ax, drawn):
    res.plot("hte", ax, covariate=data["x1"].where(data["x1"] > 0))
    assert f"{len(data.query('d == 1 and x1 <= 0'))} observations" in drawn.text()


def test_a_covariate_that_is_mostly_one_value_keeps_its_bins(res, data):
    frame = res.plot_data("hte", covariate=data["x1"].clip(lower=0))
    assert frame["x"].iloc[0] == 0
    assert frame["count"].sum() == data["d"].sum()


def test_a_covariate_with_few_values_is_not_binned(res):
    assert_frame_equal(
        res.plot_data("hte", covariate="region"), res.effects(by="region").to_frame()
    )


def test_overlay_draws_results_and_effects(res, data, ax, drawn):
    other = fect("y ~ d", data, ["unit", "time"], se=False).dynamic()
    assert overlay({"Full": res, "Bare": other}, ax, periods=(-1, 2)) is ax
    assert_allclose(drawn.line("Full")[:, 1], res.dynamic().params.loc[-1:2])
    assert_allclose(drawn.line("Bare")[:, 1], other.params.loc[-1:2])
    assert drawn.legend() == ["Full", "Bare"]


def test_overlay_refuses_what_does_not_compare(res):
    for fits, message in [
        ([res], "dict"),
        ({"a": res, "b": res.dynamic("exit")}, "same anchor"),
        ({"a": res.effects()}, "event study"),
    ]:
        with pytest.raises(PanelError, match=message):
            overlay(fits)


def test_in_sample_residuals_are_hollow_and_named(res, ax, drawn):
    res.plot(ax=ax, periods=(-3, 3), origin=0)
    assert_allclose(drawn.points("."), drawn.points()[:3])
    assert "Up to \N{MINUS SIGN}1: in-sample residuals" in drawn.text()


def test_held_out_periods_are_solid_and_named(res, ax, drawn):
    res.plot(ax=ax, periods=(-3, 3), pre="holdout")
    assert_allclose(drawn.points()[:, 1], res.dynamic(pre="holdout").params.loc[-3:3])
    assert "." not in [line.get_marker() for line in ax.lines]
    assert "held out" in drawn.text()


@pytest.mark.parametrize("kind", ["event study", "cohorts"])
def test_a_tiny_cohort_does_not_flatten_the_rest(kind, ax, drawn):
    data = make_panel(60, factors=0)
    start = np.select([data["unit"] < 2, data["unit"] < 30], [2006, 2009], 2020)
    noise = np.random.default_rng(0).normal(size=len(data)) * (data["unit"] < 2)
    res = fit(data.assign(d=1 * (data["time"] >= start), y=data["y"] + noise), vartype="analytic")
    effects = res.dynamic(by="cohort") if kind == "event study" else res.effects(by="cohort")
    effects.plot(ax)
    frame, (low, high) = effects.to_frame(), ax.dataLim.intervaly
    assert high - low < (frame["ci_high"].max() - frame["ci_low"].min()) / 2
    assert low <= min(frame["estimate"].min(), np.min(frame["ci_low"][2009]))
    assert high >= max(frame["estimate"].max(), np.max(frame["ci_high"][2009]))
    assert low in drawn.points("v")[:, 1]
    assert high in drawn.points("^")[:, 1]
