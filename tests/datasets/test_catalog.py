import hashlib
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from panelcf import PanelError, did
from panelcf.datasets import NAMES, catalog, load

ROOT = Path(__file__).resolve().parents[2]


def test_castle_gives_the_published_imputation_estimate(server):
    """did2s reports 0.0751416 with population weights."""
    castle = load("castle")
    assert castle.shape == (550, 9)
    assert (castle.dtypes[["sid", "year", "post"]] == "int64").all()
    dummies = pd.get_dummies(castle[["sid", "year"]].astype(str)).to_numpy(float)
    y, treated = castle["l_homicide"].to_numpy(), castle["post"].to_numpy() == 1
    root = np.sqrt(castle["popwt"].to_numpy()) * ~treated
    fitted = dummies @ np.linalg.lstsq(dummies * root[:, None], y * root, rcond=None)[0]
    att = np.average(y - fitted, weights=castle["popwt"] * treated)
    assert att == pytest.approx(0.0751416, abs=1e-7)
    assert server.requests == []


def test_castle_equals_the_reference_copy(shared):
    castle = load("castle")
    expected = pd.read_csv(shared / "data" / "castle.csv")
    pd.testing.assert_frame_equal(castle, expected[castle.columns], rtol=0, atol=1e-12)


def test_castle_counts_are_the_integers_of_the_source(server):
    """The totals and the numbers of zeros are those of castle.dta in causaldata 0.1.5."""
    panel = load("castle_counts")
    counts = panel[["jhcitizen_c", "jhpolice_c"]]
    assert (counts.dtypes == "int64").all()
    assert counts.sum().tolist() == [2783, 4414]
    assert (counts == 0).sum().tolist() == [196, 140]
    common = ["sid", "year", "post", "popwt"]
    pd.testing.assert_frame_equal(panel[common], load("castle")[common])
    assert server.requests == []


def test_wage_panel():
    wages = load("wage_panel")
    assert wages.shape == (545 * 8, 12)
    assert wages["lwage"].mean() == pytest.approx(1.649147, abs=1e-6)


def test_a_downloaded_panel_has_integer_ids(server, tmp_path, monkeypatch):
    rdata = pytest.importorskip("rdata")
    expected = pd.DataFrame(
        {"bfs": [1, 1], "year": [1991, 1992], "nat_rate_ord": [0.0, 2.5], "indirect": [0, 1]}
    )
    rdata.write_rda(tmp_path / "small.rda", {"hh2019": expected.astype(float)})
    address = f"{catalog.REMOTE['hh2019'].folder}/hh2019.rda"
    body = server.files[address] = (tmp_path / "small.rda").read_bytes()
    small = replace(catalog.REMOTE["hh2019"], sha256=hashlib.sha256(body).hexdigest())
    monkeypatch.setitem(catalog.REMOTE, "hh2019", small)
    pd.testing.assert_frame_equal(load("hh2019"), expected)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", catalog.REMOTE)
def test_the_published_files_pass_their_checksums(name, shared, monkeypatch):
    monkeypatch.setenv("PANELCF_DATA", str(shared / "data"))
    frame, expected = load(name), pd.read_csv(shared / "data" / f"{name}.csv")
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False, rtol=1e-12)
    assert list(frame.select_dtypes("int64")) == list(expected.select_dtypes("int64"))


def test_mpdta_downloads_from_its_own_repository(server, shared, cache):
    """R's did reports a simple average of -0.04, with a standard error of 0.012."""
    address = "bcallaway11/did/71ba8a564eada94d710d65ec0d4f64041351de96/data/mpdta.rda"
    with pytest.raises(PanelError, match=address):
        load("mpdta")
    server.files[address] = (shared / "data" / "mpdta.rda").read_bytes()
    res = did("lemp ~ d", load("mpdta"), ["countyreal", "year"])
    assert (res.att, res.bse["d"]) == pytest.approx((-0.04, 0.012), abs=5e-5)
    assert (cache / "mpdta.rda").is_file()


@pytest.mark.parametrize("name", ["Castle", "castle.csv", "", None, ["castle"]])
def test_an_unknown_name_lists_the_known_ones(name):
    with pytest.raises(PanelError, match="'castle', 'castle_counts', 'gs2020', 'hh2019', 'mpdta'"):
        load(name)


@pytest.mark.parametrize("name", NAMES)
def test_every_set_is_documented(name):
    assert f"\n## {name}\n" in (ROOT / "datasets" / "README.md").read_text(encoding="utf-8")


@pytest.mark.usefixtures("quick_children")
def test_slow_imports_wait_for_first_use():
    slow = {"linearmodels", "pooch", "polars", "pyreadstat", "python_calamine"}
    code = f"import sys, panelcf.datasets, panelcf.io.read; assert not {slow} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
