"""Section 4 and appendix E: partisan alignment and grants to English councils.

Give your own fm2015.dta, from the paper's archive at doi:10.7910/DVN/ZVC9W5. This script has not
been run on that file, only on a simulated panel of its shape.
"""

import numpy as np
import pandas as pd
from _examples import add_att, compare_tests, fit_each, fit_options, side_by_side
from _harness import command, read_columns, run

from panelcf import CV, Fect, fect, panelview

OUTCOME, TREATMENT, INDEX = "logSgwaPercap", "treat", ["councilnumber", "year"]
FORMULA = f"{OUTCOME} ~ {TREATMENT}"
COHORTS = {"1992-1996": 1996, "1997-2009": 2009, "from 2010": np.inf}
PASSES = "above 0.05", "below 0.05"
#: By the periods removed after each exit: the periods of the carryover test, and the paper's words.
ANALYSES = {
    0: (
        5,
        {"FEct": ("", "above 0.05"), "IFEct": PASSES, "MC": PASSES},
        {"IFEct": ("positive effect", "")},
    ),
    3: (3, {"IFEct, 3 removed": PASSES}, {"IFEct, 3 removed": PASSES}),
}


def cohorts(data):
    """Label each row by the year in which its council was first aligned."""
    unit, year = INDEX
    first = data[year].where(data[TREATMENT] == 1).groupby(data[unit]).transform("min")
    return pd.cut(first, [-np.inf, *COHORTS.values()], labels=list(COHORTS)).rename("First aligned")


def analyse(record, model, tuning, removed):
    """Estimate and test without ``removed`` periods after each exit, and return the fits."""
    carryover_periods, placebo, carryover = ANALYSES[removed]
    label, ending = (f", {removed} removed", f"_removed{removed}") if removed else ("", "")

    def fit(min_t0):
        fits = fit_each(record, model, tuning, min_t0=min_t0, carryover_rm=removed)
        return {name + label: one for name, one in fits.items()}

    fits, for_tests = fit(min_t0=4), fit(min_t0=1)
    for name, one in fits.items():
        add_att(record, name, one)
    side_by_side(record, f"effects{ending}", fits)
    compare_tests(record, f"placebo{ending}", for_tests, "placebo", 3, placebo)
    compare_tests(
        record, f"carryover{ending}", for_tests, "carryover", carryover_periods, carryover
    )
    return fits


def replicate(given, record):
    record.note(
        "This script has not been run on the real fm2015.dta, only on a simulated panel of its "
        "shape. The paper gives these results as figures, so its words stand beside the numbers."
    )
    data = read_columns(given.file, [*INDEX, OUTCOME, TREATMENT])
    if data["year"].dtype.kind == "M":
        data = data.assign(year=data["year"].dt.year)
    record.add("Councils", data[INDEX[0]].nunique(), "466")
    record.add("Years", data["year"].nunique(), "21")
    model = Fect(FORMULA, data, INDEX, **fit_options(given))
    with record.noting("MC"):
        searched = fect(
            FORMULA, data, INDEX, "mc", min_t0=4, cv=CV(), **fit_options(given, se=False)
        )
    record.add("TWFE: coefficient", searched.twfe().params[TREATMENT], "below 0")
    tuning = {"IFEct": {"r": 2}, "MC": {"lam": searched.lam}}
    fits = analyse(record, model, tuning, removed=0)
    published = dict.fromkeys(fits, ("", "below 0.05"))
    compare_tests(record, "pretrend", fits, "pretrend", None, published)
    analyse(record, model, tuning, removed=3)
    del fits["MC"]
    groups = cohorts(data)
    # A cohort aligned from the first year has an ATT, but no onset to be plotted against.
    for name, one in fits.items():
        for cohort, att in one.effects(by=groups).params.items():
            record.add(f"{name}: ATT, first aligned {cohort}", att)
    side_by_side(record, "cohorts", fits, by=groups)
    with record.figure("treatment") as (ax,):
        panelview(FORMULA, data, INDEX, ax=ax)


if __name__ == "__main__":
    parser = command(__doc__)
    parser.add_argument("file", help="the path of fm2015.dta")
    run("councils", parser, replicate)
