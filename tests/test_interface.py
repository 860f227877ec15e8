"""Nothing that a release offered goes away.

released_interface.txt lists what the last release offers, one fact a line. At each release, append
to it what `python tests/test_interface.py` prints. Never remove a line.
"""

import contextlib
import inspect
import io
import json
import re
import warnings
from pathlib import Path

import pandas as pd
import pytest
from support import INDEX, make_panel

import panelcf
from panelcf.cli import main

RELEASED = Path(__file__).with_name("released_interface.txt")
SPECIAL = re.compile(r"__len__|__maketables_\w+|_repr_html_")


def parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"{name} takes further keywords"
        elif not parameter.name.startswith("_"):
            required = parameter.default is parameter.empty
            yield f"{name} takes {parameter.name}"
            yield f"{name} {'needs' if required else 'can omit'} {parameter.name}"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{name} takes {parameter.name} in position {position}"


def names():
    for module in (panelcf, panelcf.datasets):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isfunction(value) or value in (panelcf.Fect, panelcf.CV):
                yield from parameters(name, value)
            elif inspect.isclass(value) and issubclass(value, Exception):
                yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-1])


def members():
    data = make_panel(treated=12, reversals=True)
    res = panelcf.fect("y ~ d + x1", data, INDEX, "ife", r=(0, 1), nboots=20, cv=panelcf.CV())
    one = panelcf.fect("y ~ d", make_panel(treated=1), INDEX, se=False)
    diagnosis = res.diagnose(pretrend_periods=2)
    objects = [res, res.model, panelcf.CV(), res.dynamic(), res.twfe_weights(), diagnosis]
    objects += [diagnosis.tests["placebo"], diagnosis.tests["pretrend"], one.conformal_test()]
    objects += [res.permutation_test(2), res.sensitivity(periods=1), panelcf.compare([res])]
    for instance in objects:
        for member in dir(instance):
            if member.startswith("_") and not SPECIAL.fullmatch(member):
                continue
            name, value = f"{type(instance).__name__}.{member}", getattr(instance, member)
            yield f"{name} is {'a method' if inspect.ismethod(value) else 'an attribute'}"
            if inspect.ismethod(value):
                yield from parameters(name, value)
                value = value() if member in ("to_frame", "by_period") else None
            if isinstance(value, pd.DataFrame) and member not in ("factors", "loadings", "draws"):
                yield from (f"{name} has the column {column}" for column in value)


def printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(line.split()) == 0
    return out.getvalue()


def keys(value, path):
    for item in value if isinstance(value, list) else ():
        yield from keys(item, f"{path}[]")
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{path}.{key}"
        yield from keys(item, f"{path}.{key}")


def command():
    yield from (f"flag {flag}" for flag in re.findall(r"--[a-z][a-z0-9-]*", printed("--help")))
    line = "castle l_homicide~post+popwt --index sid year --nboots 20 --diagnose"
    chosen = "--method mc --lam 0.1 0.001 --cv-folds 2"
    yield from keys(json.loads(printed(f"{line} {chosen} --json")), "JSON")
    table = pd.read_csv(io.StringIO(printed(f"{line} --csv")))
    yield from (f"CSV column {position} is {name}" for position, name in enumerate(table))
    yield from (f"CSV section {section}" for section in table["section"])


def offered():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", panelcf.PanelWarning)
        return {*names(), *members(), *command()}


@pytest.fixture(scope="module")
def facts():
    return set(RELEASED.read_text().splitlines()), offered()


def test_nothing_released_is_gone(facts):
    released, now = facts
    assert sorted(line for line in released - now if " needs " not in line) == []


def test_no_released_call_needs_a_new_argument(facts):
    released, now = facts
    known = {line.split()[0] for line in released}
    assert [line for line in now - released if " needs " in line and line.split()[0] in known] == []


if __name__ == "__main__":
    print("\n".join(sorted(offered() - set(RELEASED.read_text().splitlines()))))
