"""The command's flags, and the keyword arguments that they stand for."""

import argparse
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from panelcf import datasets, options
from panelcf._version import __version__
from panelcf.effects.averages import SCALES
from panelcf.errors import PanelError
from panelcf.estimators.registry import FAMILIES, METHODS
from panelcf.io.read import read_panel
from panelcf.model import fect
from panelcf.model_selection.block_folds import CV

STDOUT = "-"
RIVALS = ("fe", "ife", "mc")
_OUTPUTS: tuple[str, ...] = ("json", "csv", "report", "plot")


class UsageError(PanelError):
    """The command line itself is wrong."""


def _ridge(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _separator(text: str) -> str:
    return "\t" if text == r"\t" else text


def _period(text: str) -> object:
    """Read a period's label as a number if it is one; an empty one leaves a range open."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text or None


def _predictors(terms: Sequence[str]) -> dict[str, list[Any]]:
    """Read terms such as ``income``, ``beer=1984..1988`` and ``sales=1975,1980``."""
    predictors: dict[str, list[Any]] = {}
    for term in terms:
        column, _, spans = term.partition("=")
        for span in spans.split(","):
            ends = tuple(map(_period, span.split("..")))
            predictors.setdefault(column, []).append(ends if len(ends) > 1 else ends[0])
    return predictors


def _flag(text: str, metavar: str, kind: Callable[[str], object] = str, **more: Any) -> Any:
    return {"help": text, "metavar": metavar, "type": kind, **more}


def _word(text: str, words: Iterable[str]) -> Any:
    """The library checks the word, and its message suggests the nearest."""
    return _flag(f"{text}: {', '.join(words)}", "NAME")


@dataclass(frozen=True)
class _Group:
    """Flags named after the parameters of ``target``, whose defaults apply to those not given."""

    title: str
    target: Callable[..., object]
    flags: Mapping[str, Mapping[str, Any]]
    prefix: str = ""

    def given(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: values[self.prefix + key] for key in self.flags if self.prefix + key in values}


_MODEL = {
    "method": _word("the estimator", METHODS),
    "family": _word("poisson is for counts", FAMILIES),
    "exposure": _flag("the exposure, which multiplies the mean of a Poisson model", "COLUMN"),
    "cross_sections": {
        "help": "repeated cross-sections: allow many rows for each unit and period",
        "action": "store_true",
    },
    "force": _word("the additive fixed effects", options.FORCES),
    "r": _flag("the number of factors, or LOW HIGH to cross-validate", "R", int, nargs="+"),
    "lam": _flag(
        "the nuclear-norm penalty of mc, or several to cross-validate", "LAM", float, nargs="+"
    ),
    "ridge": _flag("the ridge penalty on factors and loadings, or that of asc", "X", _ridge),
    "decay": _flag("the decay rate of trop's time weights", "X", float),
    "likeness": _flag("the decay rate of trop's unit weights", "X", float),
    "lam_ratio": _flag(
        "trop's penalty, as a share of the smallest that gives rank zero", "X", float
    ),
    "predictors": _flag(
        "what sc matches: COLUMN, COLUMN=FIRST..LAST or COLUMN=PERIOD,PERIOD", "TERM", nargs="+"
    ),
    "predictor_weights": _flag("a fixed weight for each predictor", "X", float, nargs="+"),
    "weights": _flag("weights for both the fit and the averages", "COLUMN"),
    "fit_weights": _flag("weights for the fit alone", "COLUMN"),
    "agg_weights": _flag("weights for the averages alone", "COLUMN"),
    "min_t0": _flag("the minimum number of untreated observations per unit", "N", int),
    "max_missing": _flag("the maximum number of missing periods per unit", "N", int),
    "carryover_rm": _flag("periods after each exit to leave out", "N", int),
    "anticipation": _flag("periods before each onset to leave out", "N", int),
}
_INFERENCE = {
    "se": {"help": "compute no standard errors", "action": "store_false"},
    "vartype": _word("the variance estimator", options.vartypes()),
    "nboots": _flag("the number of bootstrap replications", "N", int),
    "cluster": _flag("a column to cluster by, or two as in state+year", "COLUMN"),
    "alpha": _flag("one minus the confidence level", "X", float),
    "ci_method": _word("the type of confidence interval", options.CI_METHODS),
    "use_t": {"help": "use normal intervals and tests, not t", "action": "store_false"},
    "seed": _flag("the random seed of the bootstrap and the folds", "N", int),
}
_COMPUTING = {
    "n_jobs": _flag("the maximum number of processes", "N", int),
    "progress": {"help": "show or hide progress bars", "action": argparse.BooleanOptionalAction},
    "tol": _flag("the solver's tolerance", "X", float),
    "max_iter": _flag("the maximum number of iterations of one fit", "N", int),
}
_CV = {
    "method": _flag("placebo (used when no --cv flag is given), block or rolling", "NAME"),
    "folds": _flag("the number of hold-out samples (default: 10, or 5 for placebo)", "N", int),
    "prop": _flag(
        "the share of blocks (or units, if rolling) that each fold holds out", "X", float
    ),
    "nobs": _flag("the number of consecutive periods in a held-out block", "N", int),
    "donut": _flag("periods at the edge of a block that are held out but not scored", "N", int),
    "criterion": _flag("mspe or gmspe", "NAME"),
    "rule": _flag("1se or min", "NAME"),
}
_READING = {
    "sheet": _flag("the sheet of a workbook", "NAME"),
    "table": _flag("the data frame of an R file, or the file in a zip archive", "NAME"),
    "encoding": _flag("such as cp1251", "NAME"),
    "separator": _flag(r"the character between fields; \t is a tab", "CHAR", _separator),
    "decimal": _flag('the decimal mark, "." or ","', "CHAR"),
    "header_row": _flag("the line of the column names, counting from 1", "N", int),
}
_GROUPS = (
    _Group("model", fect, _MODEL),
    _Group("inference", fect, _INFERENCE),
    _Group("cross-validation", CV, _CV, "cv_"),
    _Group("reading a file that is ambiguous", read_panel, _READING),
    _Group("computing", fect, _COMPUTING),
)
_ON = ("se", "use_t")
#: The flag for each keyword.
FLAGS = {
    group.prefix + key: f"--{'no-' * (key in _ON)}{group.prefix}{key}".replace("_", "-")
    for group in _GROUPS
    for key in group.flags
}
_MODEL_SETTINGS = (
    "family",
    "exposure",
    "r",
    "lam",
    "ridge",
    "decay",
    "likeness",
    "lam_ratio",
    "predictors",
    "predictor_weights",
    "cv",
)
#: What a rival in a backtest does not take over from the fit: its settings and its inference.
AS_RIVAL = {"se": False} | {
    key: inspect.signature(fect).parameters[key].default
    for key in (*_MODEL_SETTINGS, "vartype", "nboots", "ci_method")
}


@dataclass(frozen=True)
class Command:
    """What was asked for. ``outputs`` maps plot, report, json and csv to their files."""

    data: str
    formula: str
    index: list[str]
    fitting: dict[str, Any]
    reading: dict[str, Any]
    diagnose: bool
    robustness: bool
    #: The methods to backtest the fit against; empty for the usual ones, and None for no backtest.
    rivals: list[str] | None
    outputs: dict[str, str]
    #: The arguments of the event study, and the terms to project the effects on.
    study: dict[str, Any]
    project: str | None


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See panelcf --help.")


def _parser() -> _Parser:
    parser = _Parser(
        prog="panelcf",
        usage='panelcf DATA "FORMULA" --index UNIT TIME [options]',
        description="Estimate treatment effects on a panel by counterfactual imputation.",
        epilog='Example: panelcf castle "l_homicide ~ post" --index sid year --diagnose',
        argument_default=argparse.SUPPRESS,
        # An abbreviation that works today would break when a flag is added.
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("data", metavar="DATA", help=f"a data file, or one of {', '.join(datasets.NAMES)}")
    add("formula", metavar="FORMULA", help='"outcome ~ treatment + covariates | fixed effects"')
    add(
        "--index",
        nargs=2,
        metavar=("UNIT", "TIME"),
        required=True,
        help="the id columns; UNIT may be state^sex, and TIME year^quarter",
    )
    add("--version", action="version", version=f"panelcf {__version__}")
    add = parser.add_argument_group("output").add_argument
    add(
        "--diagnose",
        action="store_true",
        help="add the placebo, pretrend and carryover tests, and their conclusion",
    )
    text = f"backtest the fit against these methods, by default {', '.join(RIVALS)}"
    add("--backtest", nargs="*", choices=list(METHODS), metavar="METHOD", help=text)
    text = "add the difference-in-differences estimators, and their differences from the fit"
    add("--robustness", action="store_true", help=text)
    add("--scale", **_word("add the ATT and give the event study on this scale", SCALES))
    text = "pool event times up to FIRST, and from LAST on"
    add("--bins", nargs=2, type=int, metavar=("FIRST", "LAST"), help=text)
    text = "the number of the event study's first treated period (default: 1)"
    add("--origin", type=int, choices=(0, 1), help=text)
    add("--project", metavar="TERMS", help="add the regression of the effects on these terms")
    add("--plot", metavar="FILE", help="save the event study, as .pdf, .png, .svg or .eps")
    add("--report", metavar="FILE", help="save a report, with the tests, as one .html page")
    for name in ("json", "csv"):
        text = f"save the numbers as {name.upper()}; without FILE, print them and no summary"
        add(f"--{name}", nargs="?", const=STDOUT, metavar="FILE", help=text)
    for group in _GROUPS:
        add = parser.add_argument_group(group.title).add_argument
        parameters = inspect.signature(group.target).parameters
        for key, settings in group.flags.items():
            default, name = parameters[key].default, group.prefix + key
            shown = "" if default is None or isinstance(default, bool) else f" (default: {default})"
            add(FLAGS[name], dest=name, **{**settings, "help": settings["help"] + shown})
    return parser


def parse(arguments: Sequence[str] | None) -> Command:
    """Read the command line, and refuse flags that contradict each other."""
    values = vars(_parser().parse_args(arguments))
    given: dict[object, dict[str, Any]] = {}
    for group in _GROUPS:
        given.setdefault(group.target, {}).update(group.given(values))
    fitting = given[fect]
    if len(fitting.get("r", ())) > 2:
        raise UsageError("--r takes one number of factors, or the two ends of a range.")
    for key in fitting.keys() & {"r", "lam"}:
        fitting[key] = fitting[key][0] if len(fitting[key]) == 1 else tuple(fitting[key])
    if "predictors" in fitting:
        fitting["predictors"] = _predictors(fitting["predictors"])
    if given[CV]:
        fitting["cv"] = CV(**given[CV])
    for key in ("diagnose", "vartype", "nboots", "ci_method", "use_t", "alpha"):
        if "se" in values and key in values:
            raise UsageError(f"{FLAGS.get(key, f'--{key}')} needs standard errors. Drop --no-se.")
    for key in ("scale", "bins", "origin", "project"):
        if "report" in values and key in values:
            raise UsageError(f"--{key} does not change the report. Ask for them in separate runs.")
    outputs = {key: values[key] for key in _OUTPUTS if key in values}
    if outputs.get("json") == outputs.get("csv") == STDOUT:
        raise UsageError("--json and --csv cannot both be printed. Give one of them a FILE.")
    return Command(
        data=values["data"],
        formula=values["formula"],
        index=values["index"],
        fitting=fitting,
        reading=given[read_panel],
        diagnose="diagnose" in values,
        robustness="robustness" in values,
        rivals=values.get("backtest"),
        outputs=outputs,
        study={key: values[key] for key in ("scale", "bins", "origin") if key in values},
        project=values.get("project"),
    )
