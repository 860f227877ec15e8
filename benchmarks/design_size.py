"""How often 5% tests reject in further designs, when real outcomes are given a fake treatment.

    python benchmarks/design_size.py FOLDER [--samples 500] [--treated 20] [--jobs 2]

The fake laws, FOLDER and the cells of the table are as in real_size.py. Doses, subgroups, moves
and respondents are drawn at random around the real outcomes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from real_size import INDEX, OUTCOMES, fake_laws, grid, size_and_width

from panelcf import fect


def fit(data, formula="y ~ d", index=INDEX, **options):
    return fect(formula, data, index, n_jobs=1, **options)


def per_unit(data, values):
    return values[data["unit"]]


def noise_of(data):
    wide = data.pivot(index="unit", columns="time", values="y")
    return wide.sub(wide.mean()).sub(wide.sub(wide.mean()).mean(axis=1), axis=0).stack().std()


def cross_sections(data, rng):
    """From 5 to 100 respondents a cell, whose covariate rises with the law."""
    sizes = per_unit(data, np.exp(rng.uniform(np.log(5), np.log(100), 200)).astype(int))
    rows, sd = data.loc[data.index.repeat(sizes)], noise_of(data)
    x = rng.normal(size=len(rows)) + rows["d"]
    rows = rows.assign(x=x, y=rows["y"] + sd * (x + 5 * rng.normal(size=len(rows))))
    return fit(rows, "y ~ d + x", cross_sections=True), "d"


def triple_differences(data, rng):
    """Each unit has an ineligible twin, with another's outcomes added to those that they share."""
    other = data.assign(unit=per_unit(data, rng.permutation(data["unit"].nunique())))
    own = other.sort_values(INDEX)["y"].to_numpy()
    rows = data.loc[data.index.repeat(2)].assign(eligible=np.tile([0, 1], len(data)))
    rows = rows.assign(
        d=rows["d"] * rows["eligible"], y=rows["y"] + rows["eligible"] * own.repeat(2)
    )
    index = [["unit", "eligible"], "time"]
    return fit(rows, "y ~ d | unit^time + eligible^time", index, vartype="analytic"), "d"


def dose(data, rng):
    return fit(data.assign(dose=per_unit(data, rng.random(200)))).effects(project="dose"), "dose"


def moves(data, rng):
    """One unit in five spends the second half of the panel in the cluster of another."""
    moved = per_unit(data, rng.random(200) < 0.2) & (data["time"] > data["time"].median())
    place = np.where(moved, per_unit(data, rng.integers(30, size=200)), data["unit"])
    return fit(data.assign(place=place), cluster="place", vartype="analytic"), "d"


DESIGNS = {
    "cross-sections": cross_sections,
    "triple differences": triple_differences,
    "`anticipation=2`": lambda data, rng: (fit(data, anticipation=2), "d"),
    "the slope on a dose": dose,
    '`vartype="bjs"`': lambda data, rng: (fit(data, vartype="bjs"), "d"),
    "the same, `use_t=False`": lambda data, rng: (fit(data, vartype="bjs", use_t=False), "d"),
    "clusters that units leave": moves,
    "clusters by unit and year": lambda data, rng: (
        fit(data, cluster=INDEX, vartype="analytic"),
        "d",
    ),
}


def interval(design, y, treated, seed):
    warnings.simplefilter("ignore")
    res, term = DESIGNS[design](fake_laws(y, treated, seed), np.random.default_rng([seed, 1]))
    return res.params[term], *res.conf_int().loc[term]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--treated", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    seeds, each = range(given.samples), Parallel(given.jobs)
    outcomes = [grid(given.folder, label) for label in OUTCOMES]
    print(f"| design | {' | '.join(OUTCOMES)} |")
    for design in DESIGNS:
        runs = (
            each(delayed(interval)(design, y, given.treated, s) for s in seeds) for y in outcomes
        )
        print(f"| {design} | {' | '.join(map(size_and_width, runs))} |", flush=True)


if __name__ == "__main__":
    main()
