"""Time SDID on state wages, beside diff-diff's, on one thread.

    pip install ".[benchmark]"
    RAYON_NUM_THREADS=1 python benchmarks/weighted.py FOLDER

FOLDER holds cps.csv; docs/methods/accuracy.md says where it comes from. Ten of the 50 states are
treated for the last ten of the 40 years.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from diff_diff import SyntheticDiD
from panels import long_form
from threadpoolctl import threadpool_limits
from timing import measure

from panelcf import fect


def ours(data, method, options, seed):
    res = fect("y ~ d", data, ["unit", "time"], method, **options, n_jobs=1, seed=seed)
    return res.att, res.bse.iloc[0]


def theirs(data, variance, seed):
    data = data.assign(ever=data.groupby("unit")["d"].transform("max"))
    after = sorted(set(data["time"][data["d"] == 1]))
    model = SyntheticDiD(variance_method=variance, n_bootstrap=200, seed=seed)
    res = model.fit(data, "y", "ever", "unit", "time", after)
    return res.att, res.se


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    y = pd.read_csv(given.folder / "cps.csv").pivot(
        index="state", columns="year", values="log_wage"
    )
    d = np.outer(np.arange(len(y)) % 5 == 0, np.arange(y.shape[1]) >= y.shape[1] - 10)
    data = long_form(y=y.to_numpy(), d=1 * d)
    placebos, draws = {"vartype": "parametric", "nboots": 200}, {"nboots": 200}
    work = {
        "sdid, 200 placebo draws": partial(ours, data, "sdid", placebos),
        "the same in diff-diff": partial(theirs, data, "placebo"),
        "sdid, 200 bootstrap draws": partial(ours, data, "sdid", draws),
        "that in diff-diff": partial(theirs, data, "bootstrap"),
    }
    with threadpool_limits(1):
        times, results = measure(list(work.values()), given.repeats)
    print("| work | seconds | ATT (SE) |\n|---|---|---|")
    for label, seconds, (att, se) in zip(work, times, results, strict=True):
        print(f"| {label} | {seconds:.2f} | {att:.4f}{f' ({se:.4f})' * bool(se > 0)} |")


if __name__ == "__main__":
    main()
