from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelcf import datasets, fect

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.InferenceWarning")


@pytest.mark.parametrize(("name", "marker"), [("placebo", "^"), ("carryover", "s")])
def test_hidden_periods_have_a_shape_of_their_own(res, ax, drawn, name, marker):
    test = getattr(res, f"{name}_test")(2)
    assert test.plot(ax) is ax
    assert_allclose(drawn.points(marker), test.effects.params[list(test.periods)].reset_index())
    assert not set(drawn.points()[:, 0]) & set(test.periods)
    assert f"{test.pvalue:.3f}" in drawn.text() or test.pvalue < 0.001


def test_the_pretrend_intervals_reach_the_minimum_range(res, ax, drawn):
    test = res.pretrend_test(threshold=(-1, 2))
    test.plot(ax)
    ends = drawn.segments()[:, :, 1]
    assert_allclose(ends, test.effects.conf_int(0.1))
    assert np.abs(ends).max() == pytest.approx(-drawn.line("Minimum range")[0, 1])
    assert [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [-1, 2]
    assert "90% interval" in ax.get_ylabel()


def test_a_test_without_standard_errors_shows_no_pvalue(data, ax, drawn):
    fect("y ~ d", data, ["unit", "time"], se=False).pretrend_test().plot(ax)
    assert "p =" not in drawn.text()
    assert drawn.legend() == ["Equivalence range"]


def test_the_diagnosis_shows_every_test_with_its_status(res, ax, drawn):
    diagnosis = res.diagnose()
    diagnosis.plot(ax)
    tests = diagnosis.tests
    assert_allclose(drawn.segments()[0, :, 0], tests["placebo"].conf_int(0.1))
    assert_allclose(drawn.points("o")[:, 0], tests["pretrend"].effects.params)
    assert_allclose(drawn.points("s")[:, 0], tests["carryover"].estimate)
    labels = {tick.get_position()[1]: tick.get_text() for tick in drawn.ticks("y")}
    headings = [text for text in labels.values() if ":" in text]
    assert headings == [f"{name.capitalize()}: {test.status}" for name, test in tests.items()]
    assert ("No evidence" in drawn.text()) != diagnosis.conclusion.rejected


@pytest.mark.parametrize("periods", [3, 24])
def test_the_diagnosis_labels_every_row_and_no_labels_overlap(periods, ax):
    frame = datasets.simulate("staggered", n_units=120, n_periods=32, t0=26)
    diagnosis = fect("y ~ d", frame, ["unit", "time"], vartype="analytic").diagnose(
        pretrend_periods=periods
    )
    own = diagnosis.plot()
    labels = {tick.get_position()[1]: tick.get_text() for tick in own.get_yticklabels()}
    (points,) = [line for line in own.lines if line.get_marker() == "o"]
    expected = [f"period {time}" for time in diagnosis.tests["pretrend"].periods]
    assert [labels[y].replace("\N{MINUS SIGN}", "-") for y in points.get_ydata()] == expected
    for axes in (own, diagnosis.plot(ax)):
        axes.figure.draw_without_rendering()
        for ticks in (axes.get_xticklabels(), axes.get_yticklabels()):
            boxes = [tick.get_window_extent() for tick in ticks]
            assert not any(a.overlaps(b) for a, b in pairwise(boxes))
    plt.close(own.figure)


def test_the_permutation_histogram_holds_every_draw(res, ax, drawn):
    test = res.permutation_test(19)
    test.plot(ax)
    assert sum(drawn.bars()) == len(test.draws)
    assert_allclose(drawn.line("Estimate")[:, 0], res.att)


@pytest.fixture(scope="module")
def conformal():
    frame = datasets.simulate("factors", n_units=10, n_periods=12, t0=10)
    return fect("y ~ d", frame, ["unit", "time"], se=False).conformal_test()


def test_conformal_intervals_are_drawn_by_period(conformal, ax, drawn):
    conformal.plot(ax, alpha=0.2)
    assert_allclose(drawn.segments()[:, :, 1], conformal.by_period(0.2)[["ci_low", "ci_high"]])


def test_an_unbounded_interval_is_shown_as_such(conformal, ax, drawn):
    conformal.plot(ax)
    assert drawn.legend() == ["Unbounded interval"]
    assert_allclose(drawn.segments()[:, 0, 1], ax.get_ylim()[0])


def test_negative_weights_have_bars_of_their_own(staggered, ax):
    adopters = staggered[staggered.groupby("unit")["d"].transform("max") == 1]
    frame = adopters[adopters["year"] < 2012]
    weights = fect("y ~ d", frame, ["unit", "year"], se=False).twfe_weights()
    weights.plot(ax)
    negative, others = ([bar for bar in bars if bar.get_height()] for bars in ax.containers)
    assert sum(bar.get_height() for bar in negative) == weights.n_negative > 0
    assert sum(bar.get_height() for bar in negative + others) == len(weights.weights)
    assert max(bar.get_x() for bar in negative) < -1e-9 < min(bar.get_x() for bar in others)
