"""What to fit after a diagnosis has found evidence against a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from panelcf._utils.text import counted, fect_call
from panelcf.errors import PanelError
from panelcf.estimators.registry import METHODS
from panelcf.fitting.fit import Fit
from panelcf.formula.build import ModelData
from panelcf.inference.donor_pool import MIN_DONORS
from panelcf.sample.rules import select_sample

# SDID comes first: in placebo studies on real outcomes, its intervals cover under every kind of
# selection. But it takes the fewest designs.
_RECOMMENDED = {
    "sdid": "use synthetic difference-in-differences, which compares the treated with "
    "never-treated units that followed a similar path",
    "auto": 'use method="auto", which averages the models that best predict hidden outcomes',
    "ife": "allow for unobserved factors",
}
# Settings of one method, which another would refuse.
_SETTINGS = {"cv", "predictor_weights", *(name for one in METHODS.values() for name in one.takes)}


@dataclass(frozen=True)
class NextFit:
    """The advice, in words that follow "Next,"; any method that it names; and the code to run."""

    advice: str
    method: str | None
    code: str


def next_fit(
    source: ModelData, fit: Fit, call: Mapping[str, object], carryover: int | None
) -> NextFit:
    """Advise on a violation before onset, or with ``carryover``, up to that period after exit.

    ``call`` has the method and the options that the user gave.
    """
    if carryover is not None:
        advice = (
            f"keep the {counted(carryover, 'period')} after each exit out of the model, and "
            "diagnose again"
        )
        return NextFit(advice, None, _code(source, {**call, "carryover_rm": carryover}))
    options = {
        name: value
        for name, value in call.items()
        if name not in _SETTINGS and (name, repr(value)) != ("min_t0", "0")
    }
    # Clusters that units move between need an analytic variance, which of these only IFEct has.
    names = ["ife"] if len(source.panel.cell_clusters) else ["sdid", "auto"]
    # Each is a step on from the one before, so that the advice never goes in a circle.
    untried = names[names.index(str(call["method"])) + 1 :] if call["method"] in names else names
    name = next((one for one in untried if _applies(one, source, fit, options)), None)
    if name is None:
        advice = (
            "consider whether past outcomes affected the treatment, which no method in panelcf "
            'corrects for. If units have their own linear trends, add unit trends after "|" in the '
            'formula, as in "y ~ d | unit[year]". Or report how large a violation would overturn '
            "the result"
        )
        return NextFit(advice, None, "res.sensitivity()")
    kind = fit.options.variance.kind
    if not (kind.supports(METHODS[name].estimator) and kind.from_clusters):
        options.pop("vartype", None)
    advice = f"{_RECOMMENDED[name]}, and diagnose again"
    return NextFit(advice, name, _code(source, options | {"method": name}))


def _applies(name: str, source: ModelData, fit: Fit, options: Mapping[str, object]) -> bool:
    """Whether a method takes this design; one with donor weights must keep the same ATT."""
    method, rules = METHODS[name], fit.options.rules
    if name not in rules.methods:
        return False
    min_t0 = rules.min_t0 if "min_t0" in options else method.min_t0
    try:
        sample = select_sample(
            source.panel, replace(rules, min_t0=min_t0, donors_only=method.donors_only)
        )
    except PanelError:
        return False
    if method.donors_only and (
        np.count_nonzero(sample.panel.adoption < 0) < MIN_DONORS
        or sample.treated.sum() < fit.sample.treated.sum()
    ):
        return False
    return not method.estimator.why_unsupported(sample.problem_for(method.estimator))


def _code(source: ModelData, options: Mapping[str, object]) -> str:
    names = source.panel.names
    return fect_call(source.formula, [names.unit, names.time], options)
