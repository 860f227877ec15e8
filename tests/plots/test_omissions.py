"""A plot shows every group, or says which it does not."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from support import quietly

from panelcf import PanelError, fect, overlay, panelview, plots
from panelcf.plots.style import Palette

INDEX = ["unit", "time"]


def words_of(ax):
    return " ".join(text.get_text() for text in ax.texts).replace("\n", " ")


@pytest.fixture(scope="module")
def plain(staggered):
    return fect("y ~ d", staggered, INDEX, se=False)


def test_groups_outside_the_window_are_named(plain, ax):
    every = plain.dynamic(by="cohort").params
    last = every.index.get_level_values(-1).max()
    absent = every.index.get_level_values(0).unique()[1:]
    plain.plot(ax=ax, by="cohort", periods=(last, last))
    assert f"{len(absent)} groups ({absent[0]}, {absent[1]}" in words_of(ax)
    ax.figure.draw_without_rendering()
    assert ax.texts[0].get_window_extent().x1 < ax.figure.bbox.x1
    ax.clear()
    plain.dynamic(by="cohort").plot(ax, periods=(last, last))
    assert f"{len(absent)} groups" in words_of(ax)


@pytest.mark.parametrize("kind", ["gap", "cumulative", "exit"])
def test_a_treated_group_without_the_event_is_named(staggered, ax, kind):
    early = staggered["unit"].eq(staggered.query("d == 0 and time == 12")["unit"].iloc[0])
    frame = staggered.assign(d=staggered["d"].mask(early & staggered["time"].le(2), 1))
    res = quietly(fect, "y ~ d", frame, INDEX, se=False)
    res.plot(kind, ax, by=early.map({True: "$early_$", False: "late"}))
    ax.figure.draw_without_rendering()
    assert ('1 group ("late")' if kind == "exit" else r'1 group ("\$early_\$")') in words_of(ax)


@pytest.mark.parametrize("kind", ["gap", "cumulative"])
@pytest.mark.parametrize("labels", [("", "a", None), (1.5, 2, np.nan)])
@pytest.mark.parametrize("crossed", [False, True])
def test_missing_and_blank_groups_are_in_the_legend(plain, staggered, drawn, kind, labels, crossed):
    group = (staggered["unit"] % 3).map(dict(enumerate(labels))).rename("g")
    plain.plot(kind, drawn.ax, by=[group, staggered["w"] * 0] if crossed else group)
    assert len(drawn.legend()) == 3
    assert drawn.legend()[-1].startswith("missing")
    assert "No estimate" not in drawn.text()


@pytest.mark.parametrize(("count", "label"), [(9, "g"), (15, "g (7 of 15 labelled)")])
def test_a_colour_bar_names_every_group_or_counts_them(data, ax, count, label):
    res = fect("y ~ d", data.assign(g=data["unit"] % count), INDEX, se=False)
    res.plot(ax=ax, by="g")
    key = ax.figure.axes[-1]
    assert key.get_ylabel() == label
    assert len(key.get_yticks()) == (9 if count == 9 else 7)


def test_an_axis_says_when_it_skips_names(plain, ax, drawn):
    plain.plot("status", ax)
    step = np.diff([tick.get_position()[1] for tick in drawn.ticks("y")])[0]
    assert ax.yaxis.get_offset_text().get_text() == f"1 in {step:.0f} labelled"
    assert not ax.xaxis.get_offset_text().get_text()
    ax.figure.set_figheight(12)
    assert len(drawn.ticks("y")) == 40
    assert not ax.yaxis.get_offset_text().get_text()


def test_long_names_stay_distinct(plain, staggered, ax, drawn):
    group = (staggered["unit"] % 2).map("Manufacturing firms, {} plants, in the north".format)
    plain.effects(by=group).plot(ax)
    assert len({tick.get_text() for tick in drawn.ticks("y")}) == 2


def test_fits_whose_labels_print_alike_are_refused(plain):
    with pytest.raises(PanelError, match="identical when printed"):
        overlay({1: plain, "1": plain})


def test_the_number_of_factors_is_given_if_some_are_not_shown(factor_fit, ax):
    rank = factor_fit.factors.shape[1]
    assert f"of {rank} factors" in factor_fit.plot("loadings", ax, factors=1).get_xlabel()
    assert f"1 of {rank}" in factor_fit.plot("factors", ax, factors=1).get_ylabel()


@pytest.mark.parametrize("units", [None, [1, 2]])
def test_units_without_a_row_to_show_are_named(staggered, ax, units):
    frame = staggered.query("unit != 2 or time < 5")
    panelview("y ~ d", frame, INDEX, "outcome", ax, units=units, periods=(6, None))
    assert "1 unit (2)" in words_of(ax)


def test_empty_bins_are_counted(res, ax):
    res.plot("hte", ax, covariate="x1", bins=[-99, 0, 98, 99])
    assert "Empty: 1 bin" in words_of(ax)


def test_candidates_outnumber_the_marks_and_one_has_no_score(ax, drawn):
    names = list("abcdefgh")
    frame = pd.DataFrame({"score": [*range(10, 17), np.inf], "se": 0.1, "eligible": True})
    labels = pd.DataFrame({"tick": "", "series": names, "method": names})
    plots.model.candidates(ax, frame.assign(chosen=frame.index == 0), labels)
    assert drawn.legend() == [*names, "Chosen"]
    assert "No score: 1 candidate" in words_of(ax)


@pytest.mark.parametrize("end", [np.nan, np.inf])
def test_a_robust_interval_that_cannot_be_drawn_is_named(ax, end):
    frame = pd.DataFrame(
        {"bound": [1, 2.5], "ci_low": [-1, -end], "ci_high": [1, end], "period": 1}
    )
    plots.estimates.robust_by_bound(ax, frame, original=(0, 1), breakdown=0.5, target="ATT")
    assert "1 bound (2.5)" in words_of(ax)
    ax.clear()
    plots.estimates.robust_by_period(ax, frame, pd.DataFrame({"estimate": [0], "half": [1]}, [1]))
    assert "1 bound (2.5)" in words_of(ax)


@pytest.mark.parametrize("shape", [(5000, 4), (4, 5000), (900, 900)])
def test_a_rare_status_does_not_fall_between_pixels(ax, shape):
    codes = np.ones(shape, dtype=int)
    codes[shape[0] // 2 + 1, shape[1] // 2 + 1] = 3
    plots.panel.grid(ax, pd.DataFrame(codes), codes, tuple("abcde"), 60)
    ax.get_legend().remove()
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[..., :3] / 255
    assert (np.abs(pixels - to_rgb(Palette(ax).status_colors[3])).max(axis=-1) < 0.1).any()
