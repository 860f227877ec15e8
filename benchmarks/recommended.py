"""Time the calls that the manual recommends, and another checkout's beside them, on one thread.

    python benchmarks/recommended.py FOLDER [OTHER] [--repeats 1] [--only castle] [--trace]

FOLDER holds hh2019.csv and gs2020.csv from the R package fect, and mpdta.csv from the R package
did, with the treatment as a column d. OTHER is a folder with another version's package, as made by
``git archive COMMIT panelcf | tar -x -C OTHER``. Each run has a process of its own, and the two
versions take turns. Times are the least CPU time of the repeats. Memory is the process's peak.
--trace adds the most that the call itself allocates, from a further run, as tracing slows it.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from checklist import PANELS
from panels import large_panel
from timing import peak_memory

ROOT = Path(__file__).resolve().parents[1]
MODELS = PANELS | {
    "mpdta": ("lemp ~ d | year[lpop]", ["countyreal", "year"]),
    "regions": ("y ~ d | region^time", ["unit", "time"]),
    "castle": ("l_homicide ~ post", ["sid", "year"]),
}
# The panel, the method, and whether there are standard errors.
WORK = [
    ("mpdta", "fe", True),
    ("regions", "fe", True),
    ("castle", "trop", True),
    ("castle", "auto", True),
    *((name, method, False) for name in ("hh2019", "gs2020") for method in ("ife", "trop", "auto")),
]


def load(folder, name):
    if name == "regions":
        return large_panel(500, 20).eval("region = unit % 10")
    return pd.read_csv((ROOT / "datasets" if name == "castle" else folder) / f"{name}.csv")


def work(folder, row, quantity):
    """Print one call's seconds, peak memory, ATT and standard error, or else what it allocates."""
    from panelcf import fect

    warnings.simplefilter("ignore")
    name, method, se = WORK[row]
    data, (formula, index) = load(folder, name), MODELS[name]

    def call(seed):
        return fect(formula, data, index, method, se=se, seed=seed, n_jobs=1)

    fect(formula, data, index, nboots=2, n_jobs=1)  # loads what is imported on first use
    if quantity == "allocated":
        print(peak_memory(call) / 2**20)
        return
    start = time.process_time()
    res = call(0)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        json.dumps(
            [
                seconds,
                peak / 2 ** (20 if sys.platform == "darwin" else 10),
                res.att,
                res.bse.iloc[0],
            ]
        )
    )


def measure(root, folder, row, quantity):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    command = [sys.executable, __file__, "work", str(folder), str(row), quantity]
    env = os.environ | threads | {"PYTHONPATH": str(root)}
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("other", type=Path, nargs="?")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[""], help="rows whose label has such a text")
    parser.add_argument("--trace", action="store_true")
    given = parser.parse_args()
    roots = [ROOT, given.other] if given.other else [ROOT]
    others = " other: seconds | MiB | ATT (SE) | ratio of times |" * (len(roots) - 1)
    print(f"| work | seconds | MiB | ATT (SE) |{others}")
    for row, (name, method, se) in enumerate(WORK):
        label = f"{name}, {method}" + ", se=False" * (not se)
        if not any(text in label for text in given.only):
            continue
        runs = [
            [measure(root, given.folder, row, "time") for root in roots]
            for _ in range(given.repeats)
        ]
        cells, seconds = [label], np.min(runs, axis=0)[:, 0]
        for root, least, (_, peak, att, error) in zip(roots, seconds, runs[0], strict=True):
            memory = f"{peak:.0f}"
            if given.trace:
                memory += f" ({measure(root, given.folder, row, 'allocated'):.1f})"
            cells += [f"{least:.2f}", memory, f"{att:.6f}" + f" ({error:.10f})" * se]
        cells += [f"{other / seconds[0]:.1f}" for other in seconds[1:]]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["work"]:
        work(Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
    else:
        main()
