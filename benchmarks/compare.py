"""Time panelcf and pyfector from data frame to standard error, on one thread each.

    pip install ".[benchmark]"
    python benchmarks/compare.py FOLDER

FOLDER holds hh2019.csv and simdata.csv, the example panels of the R package fect. Both packages
run with their default tolerances and grids, and on the same units.
"""

import os

for variable in (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "POLARS_MAX_THREADS",
):
    os.environ[variable] = "1"

import argparse  # noqa: E402
import warnings  # noqa: E402
from functools import partial  # noqa: E402
from pathlib import Path  # noqa: E402

import pandas as pd  # noqa: E402
import pyfector  # noqa: E402
from panels import large_panel  # noqa: E402
from timing import measure  # noqa: E402

import panelcf  # noqa: E402

SIMULATED = "y", "d", ["x1", "x2"], ("unit", "time")
VARIABLES = {
    "hh2019": ("nat_rate_ord", "indirect", [], ("bfs", "year")),
    "simdata": ("Y", "D", ["X1", "X2"], ("id", "time")),
}
# Label, data, options and draws.
WORK = [
    ("hh2019, fe, 1,000 draws", "hh2019", {"method": "fe"}, 1000),
    ("simdata, fe, 1,000 draws", "simdata", {"method": "fe"}, 1000),
    ("simdata, ife r=2", "simdata", {"method": "ife", "r": 2}, 0),
    ("simdata, ife r=2, 200 draws", "simdata", {"method": "ife", "r": 2}, 200),
    ("simdata, mc lam=0.003, 200 draws", "simdata", {"method": "mc", "lam": 0.003}, 200),
    ("simdata, CV over r=0..5", "simdata", {"method": "ife", "r": (0, 5)}, 0),
    ("simdata, CV over lam", "simdata", {"method": "mc"}, 0),
    ("50,000 x 20, fe", (50_000, 20), {"method": "fe"}, 0),
    ("5,000 x 40, ife r=2", (5000, 40), {"method": "ife", "r": 2}, 0),
    ("5,000 x 40, mc lam=0.0005", (5000, 40), {"method": "mc", "lam": 0.0005}, 0),
    ("60 x 600, ife r=2", (60, 600), {"method": "ife", "r": 2}, 0),
]


def ours(data, variables, options, draws, seed):
    y, d, x, index = variables
    inference = {"nboots": draws} if draws else {"se": False}
    formula = f"{y} ~ {' + '.join([d, *x])}"
    res = panelcf.fect(formula, data, index, **options, **inference, n_jobs=1, seed=seed)
    return res.att, res.bse.iloc[0]


def theirs(data, variables, options, draws, seed):
    y, d, x, index = variables
    inference = {"se": True, "nboots": draws} if draws else {}
    least = 1 if options["method"] == "fe" else 5
    res = pyfector.fect(
        data, y, d, index, x or None, **options, **inference, min_T0=least, n_jobs=1, seed=seed
    )
    return res.att_avg, res.inference.att_avg_se if draws else float("nan")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", default="", help="run the rows whose label holds this text")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| work | panelcf | pyfector | ratio | panelcf ATT (SE) | pyfector ATT (SE) |")
    print("|---|---|---|---|---|---|")
    for label, source, options, draws in WORK:
        if given.only not in label:
            continue
        named = source in VARIABLES
        data = pd.read_csv(given.folder / f"{source}.csv") if named else large_panel(*source)
        arguments = data, VARIABLES.get(source, SIMULATED), options, draws
        (a, b), results = measure([partial(f, *arguments) for f in (ours, theirs)], given.repeats)
        shown = " | ".join(f"{att:.4f}" + f" ({se:.3f})" * bool(draws) for att, se in results)
        print(f"| {label} | {a:.3g} s | {b:.3g} s | {b / a:.1f} | {shown} |", flush=True)


if __name__ == "__main__":
    main()
