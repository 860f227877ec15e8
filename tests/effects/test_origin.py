"""origin=0 changes the labels by one, wherever an event time is read or shown, and nothing else."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import INDEX, block, fit, make_panel

from panelcf import PanelError, did

pytestmark = pytest.mark.filterwarnings("ignore::panelcf.PanelWarning")
DATA = make_panel(factors=0).assign(effect=lambda data: data["d"] * data["time"])


@pytest.fixture(scope="module")
def fits():
    return {
        "fect": fit(DATA, "y ~ d", nboots=30, anticipation=1),
        "did": did("y ~ d", DATA, INDEX, anticipation=1),
        "reversals": fit(make_panel(reversals=True), nboots=30),
    }


def earlier(frame):
    return frame.rename(index=lambda time: time - 1, level=frame.index.nlevels - 1)


def onset_line(ax):
    (line,) = [one for one in ax.lines if one.get_linestyle() == ":"]
    return line.get_xdata()[0]


@pytest.mark.parametrize("which", ["fect", "did"])
@pytest.mark.parametrize(
    ("usual", "moved"),
    [
        ({}, {}),
        ({"by": "cohort"}, {"by": "cohort"}),
        ({"cumulative": True}, {"cumulative": True}),
        ({"bins": (-2, 1)}, {"bins": (-3, 0)}),
        ({"bins": (None, 3)}, {"bins": (None, 2)}),
        ({"balance": (-2, 4)}, {"balance": (-3, 3)}),
    ],
)
def test_dynamic(fits, which, usual, moved):
    res = fits[which]
    assert_frame_equal(
        res.dynamic(origin=0, **moved).to_frame(), earlier(res.dynamic(**usual).to_frame())
    )


def test_period_zero_is_the_first_treated_one():
    data = block(10, 10)
    means = data.groupby([data["unit"] < 10, "time"])["y"].mean()
    gap = means[True] - means[False]
    study = did("y ~ d", data, INDEX).dynamic(origin=0).params
    assert_allclose(study.loc[[-1, 0]], [0, gap[2008] - gap[2007]])


@pytest.mark.parametrize(
    ("which", "kind"),
    [
        *(("fect", kind) for kind in ("gap", "cumulative", "box", "counterfactual")),
        *(("did", kind) for kind in ("gap", "cumulative")),
        ("reversals", "exit"),
    ],
)
def test_plots(fits, which, kind):
    res = fits[which]
    assert_frame_equal(res.plot_data(kind, origin=0), earlier(res.plot_data(kind)))
    shown = res.plot_data(kind, origin=0, periods=(-2, 1))
    assert_frame_equal(shown, earlier(res.plot_data(kind, periods=(-1, 2))))
    if kind != "cumulative":
        assert onset_line(res.plot(kind, Figure().subplots(), origin=0, periods=(-1, 0))) == -0.5


def test_truth_bins_and_anticipation_follow(fits):
    res = fits["fect"]
    for usual, moved in [(2, 2), ("effect", "effect"), ({1: 5.0}, {0: 5.0})]:
        frame = res.plot_data(truth=moved, bins=(-4, 2), origin=0)
        assert_frame_equal(frame, earlier(res.plot_data(truth=usual, bins=(-3, 3))))
    ax = res.plot(ax=Figure().subplots(), bins=(-4, 2), by="region", origin=0)
    assert ax.get_xticklabels()[-1].get_text() == "≥2"
    assert onset_line(ax) == -0.5
    (shade,) = [one for one in ax.patches if one.get_label() == "Anticipation"]
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)
    assert (corners[:, 0].min(), corners[:, 0].max()) == (-1.5, -0.5)


def test_effects_keep_their_origin_unless_told_another(fits):
    study = fits["did"].dynamic(origin=0)
    assert onset_line(study.plot(Figure().subplots())) == -0.5
    assert onset_line(study.select(slice(-2, 2)).plot(Figure().subplots())) == -0.5
    ax = study.plot(Figure().subplots(), origin=1, periods=(0, 1))
    assert onset_line(ax) == 0.5
    assert_allclose(ax.lines[0].get_xydata(), np.c_[[0, 1], study.params.loc[-1:0]])


def test_the_robustness_plot(fits):
    table = fits["fect"].robustness(["cs"])
    usual, moved = (table.plot(Figure().subplots(), origin=origin) for origin in (1, 0))
    assert onset_line(moved) == -0.5
    for one, other in zip(usual.lines[:2], moved.lines[:2], strict=True):
        assert_allclose(other.get_xydata(), one.get_xydata() - [1, 0])


@pytest.mark.parametrize("which", ["fect", "did"])
def test_the_words_follow(fits, which):
    res = fits[which]
    text = " ".join(str(res.dynamic(origin=0, balance=(-3, 1))).split())
    assert "Period 0 is the first treated period, and -1 the one before it." in text
    assert "period -1 are anticipation effects" in text
    assert "balanced from -3 to 1" in text
    assert ("measured from event time -2" in text) == (which == "did")
    assert "<=-3" in str(res.dynamic(origin=0, bins=(-3, 0)))
    for options, message in [
        # No bin may take in the base period of did, which is zero by construction.
        ({"bins": (-1, 2)}, f"must be {-2 - (which == 'did')} or less and the last 0 or more"),
        ({"balance": (-30, 2)}, "from -30 to 2"),
        ({"balance": (1, 2), "cumulative": True}, "starts at period 0"),
    ]:
        with pytest.raises(PanelError, match=message):
            res.dynamic(origin=0, **options)
    with pytest.raises(PanelError, match=f"to {res.dynamic().params.index.max() - 1}"):
        res.plot_data(origin=0, periods=(40, 50))


@pytest.mark.parametrize("origin", [2, -1, "0", True, None, 0.5])
def test_other_origins_are_refused(fits, origin):
    for res in fits.values():
        with pytest.raises(PanelError, match="must be 0 or 1"):
            res.dynamic(origin=origin)


def test_a_plot_by_calendar_period_refuses_it(fits):
    with pytest.raises(PanelError, match="calendar period"):
        fits["fect"].plot_data("counterfactual", units=0, origin=0)
    with pytest.raises(PanelError, match='no option "origin"'):
        fits["did"].plot_data("calendar", origin=0)
