"""Rebuild castle.csv and castle_counts.csv from the causaldata package.

The README above has the credit and licence.

Usage::

    pip install causaldata==0.1.5
    python datasets/scripts/make_castle.py
"""

import argparse
import hashlib
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).resolve().parents[1]
SHA256 = "d7c14baa64a7015a5d2d969cc55563922ffd9dccb784084be473230ba0f6a006"
INTEGERS = ["sid", "year", "post"]
FLOATS = ["l_homicide", "popwt", "blackm_15_24", "whitem_15_24", "blackm_25_44", "whitem_25_44"]
COUNTS = ["jhcitizen_c", "jhpolice_c"]
FILES = {"castle.csv": INTEGERS + FLOATS, "castle_counts.csv": [*INTEGERS, *COUNTS, "popwt"]}


def installed_source() -> Path | None:
    spec = find_spec("causaldata")
    if spec is None or spec.origin is None:
        return None
    return Path(spec.origin).parent / "castle" / "castle.dta"


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuild the castle data from causaldata 0.1.5.")
    parser.add_argument("source", nargs="?", type=Path, help="castle.dta, if not the installed one")
    source = parser.parse_args().source or installed_source()
    if source is None or not source.is_file():
        parser.error("castle.dta not found. Install causaldata==0.1.5 or give the file's path.")
    if hashlib.sha256(source.read_bytes()).hexdigest() != SHA256:
        parser.error(f"{source} is not the castle.dta of causaldata 0.1.5. Install that version.")

    castle = pd.read_stata(source, columns=INTEGERS + FLOATS + COUNTS)
    # Written as float32, the values would be rounded to about seven digits.
    castle = castle.astype(dict.fromkeys(FLOATS, "float64"))
    for name, columns in FILES.items():
        castle[columns].to_csv(FOLDER / name, index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
