"""Time an IFEct fit with two factors and its diagnose(), on one thread.

    python benchmarks/checklist.py FOLDER [--draws 1000] [--only simdata]

FOLDER holds simdata.csv, hh2019.csv and gs2020.csv from the R package fect, and capacity.csv from
panelView. Each is run without draws as well, so that its time can be scaled from --draws to 1,000
without scaling what it spends on the fits themselves.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from panelcf import fect

PANELS = {
    "simdata": ("Y ~ D + X1 + X2", ["id", "time"]),
    "hh2019": ("nat_rate_ord ~ indirect", ["bfs", "year"]),
    "gs2020": (
        "general_sharetotal_A_all ~ cand_A_all + cand_H_all + cand_B_all",
        ["district_final", "cycle"],
    ),
    "capacity": ("Capacity ~ demo + lngdp + lnpop", ["ccode", "year"]),
}
SCALED_TO = 1000


def measure(file, draws):
    """Return the seconds, scaled to 1,000 draws, and the number of pretrend periods."""
    data, (formula, index) = pd.read_csv(file), PANELS[file.stem]

    def fit(**options):
        return fect(formula, data, index, "ife", r=2, n_jobs=1, **options)

    fit(nboots=min(draws, 100))  # a warm-up
    start = time.process_time()
    periods = len(fit(nboots=draws).diagnose().tests["pretrend"].periods)
    middle = time.process_time()
    res = fit(se=False)
    res.placebo_test(), res.pretrend_test(periods)
    fits = time.process_time() - middle
    return fits + (middle - start - fits) * SCALED_TO / draws, periods


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=SCALED_TO)
    parser.add_argument("--only", nargs="+", default=list(PANELS))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    print("| panel | pretrend periods | seconds |")
    for name in given.only:
        seconds, periods = measure(given.folder / f"{name}.csv", given.draws)
        print(f"| {name} | {periods} | {seconds:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
