"""The published panels, and a verified copy of each: packaged, cached or downloaded."""

import atexit
import functools
import hashlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from panelcf.errors import PanelError
from panelcf.io.read import read_panel

BASE_URL = "https://raw.githubusercontent.com/"
_FECT_FOLDER = "xuyiqing/fect/e4971957cbf32bf8f8d11b57085eb6bd366e187f/data"
_DID_FOLDER = "bcallaway11/did/71ba8a564eada94d710d65ec0d4f64041351de96/data"
TIMEOUT_SECONDS = 30.0
# The wait before each further attempt.
PAUSES_SECONDS = (1.0, 3.0)


@dataclass(frozen=True)
class RemoteDataset:
    """An R data file.

    Attributes
    ----------
    integers : tuple of str
        The ids, indicators and counts, which load as integers.
    folder : str
        Where it is, under ``BASE_URL``.
    prepare : callable, optional
        Makes the panel from the file's table.
    """

    sha256: str
    integers: tuple[str, ...]
    folder: str = _FECT_FOLDER
    prepare: Callable[[pd.DataFrame], pd.DataFrame] | None = None


def _prepare_mpdta(frame: pd.DataFrame) -> pd.DataFrame:
    """Add the treatment and the count of jobs. The file's ``treat`` only marks the ever treated."""
    frame = frame.rename(columns={"first.treat": "first_treat"}).drop(columns="treat")
    treated = (frame["first_treat"] > 0) & (frame["year"] >= frame["first_treat"])
    return frame.assign(d=treated, emp=np.round(np.exp(frame["lemp"])))


REMOTE = {
    "gs2020": RemoteDataset(
        "fac564dcc755a6d9d9ebd26f4114c8da0cd58f14e0be0160b21f20e29162358f",
        ("cycle", "cand_A_all", "cand_B_all", "cand_H_all", "dfe"),
    ),
    "hh2019": RemoteDataset(
        "796e958d24f0584b90d62e160bb54ddf168ee032e34e98f76f2ddd2b2240137b",
        ("bfs", "year", "indirect"),
    ),
    "mpdta": RemoteDataset(
        "0be3bc5eaaedaa50e047deaf45ad0e193e7210df1644103c63a6c1baa75965d4",
        ("year", "countyreal", "first_treat", "d", "emp"),
        _DID_FOLDER,
        _prepare_mpdta,
    ),
    "turnout": RemoteDataset(
        "f4a73077a45d0e1b81994a0b39a1770b9199930dba375ebe64e99a8ecbd48790",
        ("year", "policy_edr", "policy_mail_in", "policy_motor"),
    ),
}
_PACKAGED = {"castle": "castle.csv", "castle_counts": "castle_counts.csv", "prop99": "smoking.csv"}
NAMES: tuple[str, ...] = tuple(sorted([*_PACKAGED, "wage_panel", *REMOTE]))
"""The names that `load` accepts."""


def load(name: str) -> pd.DataFrame:
    """Load a published panel, one row per unit and period.

    | name | formula | index |
    |---|---|---|
    | `castle` | `l_homicide ~ post` | `sid, year` |
    | `castle_counts` | `jhcitizen_c ~ post` | `sid, year` |
    | `gs2020` | `general_sharetotal_A_all ~ cand_A_all` | `district_final, cycle` |
    | `hh2019` | `nat_rate_ord ~ indirect` | `bfs, year` |
    | `mpdta` | `lemp ~ d` | `countyreal, year` |
    | `prop99` | `cigsale ~ treated` | `state, year` |
    | `turnout` | `turnout ~ policy_edr` | `abb, year` |
    | `wage_panel` | `lwage ~ union` | `nr, year` |

    ``castle``, ``castle_counts``, ``prop99`` and ``wage_panel`` need no network. The others are
    read from ``NAME.rda`` in the folder that the environment variable ``PANELCF_DATA`` names, or
    else downloaded once into the user's cache. Either way the file must match its SHA-256 checksum.

    Parameters
    ----------
    name : str
        One of `NAMES`.

    Returns
    -------
    pandas.DataFrame
        A new frame on each call.

    Raises
    ------
    PanelError
        If the name is unknown, or the file cannot be downloaded or fails its checksum.

    Examples
    --------
    >>> from panelcf import datasets
    >>> datasets.load("castle").shape
    (550, 9)
    """
    if not isinstance(name, str) or name not in NAMES:
        raise PanelError(
            f"Unknown data set {name!r}. Choose from {', '.join(map(repr, NAMES))}, "
            "or draw a simulated panel with simulate()."
        )
    if name in _PACKAGED:
        return read_panel(_packaged_file(_PACKAGED[name]))
    if name == "wage_panel":
        from linearmodels.datasets import wage_panel

        return wage_panel.load()
    remote = REMOTE[name]
    frame = read_panel(fetch(f"{remote.folder}/{name}.rda", remote.sha256))
    if remote.prepare is not None:
        frame = remote.prepare(frame)
    return frame.astype(dict.fromkeys(remote.integers, "int64"))


def _packaged_file(name: str) -> Path:
    """Find a file of the repository's ``datasets`` folder, which a wheel holds as ``files``."""
    package = Path(__file__).resolve().parent
    in_wheel = package / "files" / name
    return in_wheel if in_wheel.exists() else package.parents[1] / "datasets" / name


def fetch(address: str, sha256: str) -> Path:
    """The path of a local copy, with the given checksum, of a file under ``BASE_URL``."""
    url, filename = BASE_URL + address, Path(address).name
    setting = os.environ.get("PANELCF_DATA")
    folder = Path(setting).expanduser() if setting else None
    if folder is not None and (folder / filename).is_file():
        _verify_checksum(folder / filename, url, sha256)
        return folder / filename

    try:
        return _download(url, sha256)
    # The errors of requests are OSErrors; pooch reports a wrong checksum as a ValueError.
    except (OSError, ValueError) as error:
        reason = str(error) if isinstance(error, OSError) else "its SHA-256 checksum is wrong"
        place = (
            f"{_cache_folder() / filename}, or in a folder named by the environment "
            "variable PANELCF_DATA"
            if folder is None
            else f"{folder / filename}, in the folder that PANELCF_DATA names"
        )
        raise PanelError(
            f"Could not download {filename}. Try again, or get {url} another way "
            f"and save it as {place}.\nCause: {reason}"
        ) from error


def _verify_checksum(path: Path, url: str, sha256: str) -> None:
    """Refuse a user's file that is not the published one; it is theirs, so never replace it."""
    try:
        found = hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise PanelError(
            f"Could not read {path} ({error.strerror}). Make it readable, or unset PANELCF_DATA."
        ) from error
    if found != sha256:
        raise PanelError(
            f"{path} is damaged or another version: its SHA-256 is {found}, not {sha256}. "
            f"Replace it with {url}, or remove it to have it downloaded."
        )


def _cache_folder() -> Path:
    import pooch

    return Path(pooch.os_cache("panelcf"))


@functools.cache
def _temporary_cache() -> Path:
    """A folder that stands in for the cache until Python exits."""
    folder = tempfile.mkdtemp(prefix="panelcf-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _download(url: str, sha256: str) -> Path:
    """Download the file, retrying after a failure that may be transient."""
    for pause in PAUSES_SECONDS:
        try:
            return _download_once(url, sha256)
        except (OSError, ValueError) as error:
            status = getattr(getattr(error, "response", None), "status_code", 500)
            if 400 <= status < 500 and status not in (408, 429):
                raise
        time.sleep(pause)
    return _download_once(url, sha256)


def _download_once(url: str, sha256: str) -> Path:
    """Download into the user's cache, or into a temporary folder if that cannot be written."""
    import requests

    try:
        return _retrieve(url, sha256, _cache_folder())
    except requests.RequestException:
        raise
    except OSError:
        return _retrieve(url, sha256, _temporary_cache())


def _retrieve(url: str, sha256: str, folder: Path) -> Path:
    """The file in `folder`, downloaded first if it is absent or damaged."""
    import pooch

    # pooch announces each download on stderr, through a logger that other packages share.
    def only_warnings(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    logger = pooch.get_logger()
    logger.addFilter(only_warnings)
    try:
        path = pooch.retrieve(
            url,
            known_hash=f"sha256:{sha256}",
            fname=url.rpartition("/")[2],
            path=folder,
            downloader=pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS),
        )
    finally:
        logger.removeFilter(only_warnings)
    return Path(path)
