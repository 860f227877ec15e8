"""Section 4: indirect democracy and naturalization in Swiss municipalities."""

from _examples import add_att, add_max_rank, add_test, fit_options, side_by_side
from _harness import command, run

from panelcf import CV, Fect, datasets, panelview

FORMULA, INDEX = "nat_rate_ord ~ indirect", ["bfs", "year"]


def add_cross_validation(given, record, data):
    model = Fect(FORMULA, data, INDEX, min_t0=5, cv=CV(), **fit_options(given, se=False))
    ife, mc = model.fit("ife", r=(0, given.max_rank)), model.fit("mc")
    for label, fit in (("IFEct", ife), ("MC", mc)):
        record.add(f"{label}: factors chosen", fit.r, "0")
        record.add(f"{label}: ATT", fit.att, "as FEct")
    table = mc.cv_table
    score = table.loc[table["chosen"], "score"].item() / table["score"].iloc[0]
    record.add("MC: prediction error over FEct's", score, "1")


def replicate(given, record):
    data = datasets.load("hh2019")
    fit = Fect(FORMULA, data, INDEX, min_t0=5, **fit_options(given)).fit()
    twfe = fit.twfe()
    record.add("Municipalities", data["bfs"].nunique(), "1211")
    record.add("TWFE: coefficient", twfe.params["indirect"], "1.339")
    record.add("TWFE: SE, clustered", twfe.std_errors["indirect"], "0.161")
    robust = twfe.model.fit(cov_type="robust")
    record.add("TWFE: SE, robust but not clustered", robust.std_errors["indirect"])
    add_att(record, "FEct", fit, ("1.767", "0.197"))
    placebo = add_test(record, "FEct", fit, "placebo", 3, ("0.425", "0.000"))
    pretrend = add_test(record, "FEct", fit, "pretrend", None, ("0.022", "0.001"))
    record.add("FEct: pretrend F p, beside the authors' log", pretrend.f_pvalue, "0.182")
    results = {
        "Dynamic treatment effects": fit,
        "Placebo test": placebo,
        "Test for no pretrend": pretrend,
    }
    add_cross_validation(given, record, data)
    side_by_side(record, "effects", results, sharey=False)
    with record.figure("treatment") as (ax,):
        panelview(FORMULA, data, INDEX, ax=ax)
    record.note(
        "The public file has two municipalities fewer than the paper's, so FEct's figures differ "
        "slightly. The authors' own log has an F test that does not reject, unlike their paper, "
        "and a TWFE standard error that is not clustered. MC keeps "
        "factors that predict about 1% better than FEct and barely move the ATT."
    )


if __name__ == "__main__":
    parser = command(__doc__)
    add_max_rank(parser)
    run("swiss", parser, replicate)
