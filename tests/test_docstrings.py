"""Every public name has a complete numpydoc docstring and a place in the API reference.

The public names are those that `panelcf` and `panelcf.datasets` export, the classes that their
return annotations lead to, and the members of all those classes.
"""

import ast
import doctest
import inspect
import pkgutil
import re
import sys
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import panelcf
from panelcf.diagnostics.conclusion import Conclusion

API = Path(__file__).resolve().parents[1] / "docs" / "reference" / "api.md"
#: Classes that users reach through an attribute, so that no return annotation leads to them.
HELD = [Conclusion]
#: Users call these constructors. Those of results are private.
CONSTRUCTED = ["Fect", "CV"]
NEED_EXAMPLES = """fect did Fect CV compare backtest overlay panelview read_panel simulate
    FectResults.dynamic FectResults.effects FectResults.diagnose FectResults.placebo_test
    FectResults.pretrend_test FectResults.sensitivity FectResults.plot"""
NEED_REFERENCES = """fect did simulate robust_intervals FectResults.diagnose
    FectResults.permutation_test FectResults.conformal_test FectResults.sensitivity"""


def members(cls):
    """Yield the public methods and properties that the package gives a class or its bases."""
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        member = vars(owner)[name]
        member = getattr(member, "__func__", member)
        ours = owner.__module__.startswith("panelcf") and not name.startswith("_")
        if ours and (inspect.isfunction(member) or isinstance(member, property | cached_property)):
            yield name, member


def returned_classes(member):
    """Yield the package's classes that a function or property is annotated to return."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    annotation = function.__annotations__.get("return")
    found = [annotation]
    if isinstance(annotation, str):
        for path in re.findall(r"[\w.]+", annotation):
            value = sys.modules[function.__module__]
            for name in path.split("."):
                value = getattr(value, name, None)
            found.append(value)
    yield from (one for one in found if inspect.isclass(one) and "panelcf" in one.__module__)


def public_names():
    exported = [getattr(one, name) for one in (panelcf, panelcf.datasets) for name in one.__all__]
    pending, found = [*filter(callable, exported), *HELD], {}
    while pending:
        value = pending.pop()
        if value.__name__ not in found:
            parts = members(value) if inspect.isclass(value) else ()
            new = {value.__name__: value} | {f"{value.__name__}.{k}": one for k, one in parts}
            found |= new
            for one in new.values():
                pending += [] if inspect.isclass(one) else returned_classes(one)
    return dict(sorted(found.items()))


def distinct(objects):
    """Keep one name for each object, so that an inherited method is checked once."""
    return sorted({id(value): name for name, value in objects.items()}.values())


PUBLIC = public_names()
FUNCTIONS = distinct({name: one for name, one in PUBLIC.items() if inspect.isfunction(one)})
CLASSES = [name for name, one in PUBLIC.items() if inspect.isclass(one)]
DOCUMENTED = PUBLIC | {"panelcf": panelcf}
WITH_EXAMPLES = distinct({k: one for k, one in DOCUMENTED.items() if ">>>" in (one.__doc__ or "")})


def sections(value):
    """Return the text under each heading of a docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(value.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(section):
    """Return the description of each name in a section; ``a, b : int`` has two names."""
    return {
        name.strip(): description.strip()
        for head, description in re.findall(r"^(\S.*)\n?((?: .*\n?|\n)*)", section, flags=re.M)
        for name in head.partition(" :")[0].split(",")
    }


def parameters(function):
    return [
        str(one).partition(":")[0] if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD) else name
        for name, one in inspect.signature(function).parameters.items()
        if name not in ("self", "cls") and not name.startswith("_")
    ]


@cache
def attributes(cls):
    """Return the attributes that a class declares or sets, and that have no docstring below."""
    names = set(inspect.get_annotations(cls))
    nodes = list(ast.walk(ast.parse(inspect.getsource(cls))))
    for node in nodes:
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                names.add(node.attr)
    for function in (node for node in nodes if isinstance(node, ast.FunctionDef)):
        for pair in pairwise(function.body):
            match pair:
                case ast.Assign(targets=[ast.Attribute(attr=name)]), ast.Expr(ast.Constant(str())):
                    names.discard(name)
    return names


def test_the_walk_reaches_results_that_are_not_exported():
    expected = {"HoldoutTest.conf_int", "Sensitivity.by_period", "Comparison.as_latex"}
    assert expected | {"DidPretrendTest.plot", "TwfeWeights.weights"} <= PUBLIC.keys()


def test_everything_has_a_summary_line():
    lines = {name: (one.__doc__ or "").partition("\n")[0] for name, one in PUBLIC.items()}
    assert [name for name, line in lines.items() if not line.endswith(".")] == []


@pytest.mark.parametrize("name", FUNCTIONS + CONSTRUCTED)
def test_every_parameter_is_described(name):
    described = entries(sections(PUBLIC[name]).get("Parameters", ""))
    # `**unknown` accepts nothing. It exists to give a better error than Python's.
    assert described.keys() - {"**unknown"} == set(parameters(PUBLIC[name])) - {"**unknown"}
    assert [parameter for parameter, text in described.items() if not text] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_return_value_is_described(name):
    described = entries(sections(PUBLIC[name]).get("Returns", ""))
    assert bool(described) == (PUBLIC[name].__annotations__["return"] not in (None, "None"))
    assert all(described.values())


@pytest.mark.parametrize("name", CLASSES)
def test_every_attribute_is_described(name):
    found = sections(PUBLIC[name])
    described = entries(found.get("Attributes", "")) | entries(found.get("Parameters", ""))
    bases = [base for base in PUBLIC[name].__mro__ if base.__module__.startswith("panelcf")]
    public = {one for base in bases for one in attributes(base) if not one.startswith("_")}
    assert sorted(one for one in public if not described.get(one)) == []


@pytest.mark.parametrize("name", FUNCTIONS + CONSTRUCTED)
def test_stated_defaults_are_the_real_ones(name):
    signature = inspect.signature(PUBLIC[name]).parameters
    section = sections(PUBLIC[name]).get("Parameters", "")
    stated = dict(re.findall(r"^(\w+) : .*, default (\S+)$", section, flags=re.M))
    assert {key: ast.literal_eval(text) for key, text in stated.items()} == {
        key: signature[key].default for key in stated
    }


@pytest.mark.parametrize(
    ("section", "names"),
    [("Examples", NEED_EXAMPLES), ("References", NEED_REFERENCES)],
    ids=["Examples", "References"],
)
def test_the_main_names_have_the_section(section, names):
    assert [name for name in names.split() if section not in sections(PUBLIC[name])] == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run_as_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = DOCUMENTED[name].__doc__, []
    assert "+SKIP" not in text
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example, out=report.append)
    plt.close("all")
    assert not outcome.failed, "".join(report)


def test_the_reference_lists_every_function_and_class_once():
    paths = re.findall(r"^::: (\S+)", API.read_text(encoding="utf-8"), flags=re.M)
    listed = sorted(pkgutil.resolve_name(path).__name__ for path in paths)
    assert listed == [name for name in PUBLIC if "." not in name]
