"""Export a fit's unrounded numbers as JSON or CSV."""

import csv
import io
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelcf._utils.text import plain
from panelcf._version import __version__
from panelcf.diagnostics.backtest import Backtest
from panelcf.diagnostics.diagnose import Diagnosis
from panelcf.diagnostics.pretrend import SLOPE_COLUMNS
from panelcf.diff_in_diff.robustness import Robustness
from panelcf.effects.effects import Effects, labelled_of
from panelcf.effects.implied_weights import weight_dimensions
from panelcf.model_selection.block_folds import CV
from panelcf.results.fect_results import FectResults, analysis_of
from panelcf.tables.formats import escape_csv

_ESTIMATE_COLUMNS = ("estimate", "se", "pvalue", "ci_low", "ci_high", "count")
_TEST_COLUMNS = ("fvalue", "tost_pvalue", "status")


@dataclass(frozen=True)
class Output:
    """A fit, and all that flags added to it.

    ``extras`` has further estimates by section. An event study there replaces the default one.
    """

    res: FectResults
    extras: Mapping[str, Effects]
    backtest: Backtest | None
    diagnosis: Diagnosis | None
    robustness: Robustness | None


def as_json(output: Output) -> str:
    """Return strict JSON, in which a number that is missing or infinite is null."""
    res, extras, backtest = output.res, output.extras, output.backtest
    analysis, table = analysis_of(res), res.cv_table
    attributes = "method family r lam ridge extrapolation converged vartype seed nobs"
    attributes += " n_units n_periods rmspe"
    document = {
        "version": __version__,
        "formula": res.model.formula,
        "index": [analysis.fit.panel.names.unit, analysis.fit.panel.names.time],
        "options": analysis.call,
        **{name: getattr(res, name) for name in attributes.split()},
        "alpha": analysis.fit.options.variance.alpha,
        "df_inference": res.df_inference.to_dict(),
        "dropped": res.dropped["reason"].value_counts().to_dict(),
        **dict(_sections(output)),
        "conclusion": None if output.diagnosis is None else _conclusion(output.diagnosis),
        "backtest": [] if backtest is None else _records(_with_status(backtest)),
        "robustness": []
        if output.robustness is None
        else _records(_with_pvalues(output.robustness)),
        "cv_table": None if table is None else table.to_dict("records"),
        "notes": res.notes,
    }
    for dimension in weight_dimensions(analysis.fit):
        document[f"{dimension}_weights"] = [
            {"cohort": plain(cohort), "term": plain(term), "weight": weight}
            for cohort, column in res.implied_weights(by=dimension).items()
            for term, weight in column.items()
        ]
    if "event_study" in extras:
        metadata = labelled_of(extras["event_study"]).metadata
        document |= {"scale": metadata.scale, "bins": metadata.bins, "origin": metadata.origin}
    elif analysis.fit.scale != "level":
        document["scale"] = analysis.fit.scale
    for section in document.keys() & {"att", "att_unit", "att_scaled"}:
        (document[section],) = document[section]
    return json.dumps(_jsonable(document), indent=2, allow_nan=False) + "\n"


def as_csv(output: Output) -> str:
    """Return one row per estimate or test, under the same header whatever the fit."""
    out, header = io.StringIO(), ("section", "term", *_ESTIMATE_COLUMNS, *_TEST_COLUMNS)
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    sections = dict(_sections(output))
    if (backtest := output.backtest) is not None:
        frame = _with_status(backtest)
        sections["backtest_bias"] = _records(frame["bias"].to_frame("estimate"))
        sections["backtest_rmse"] = _records(frame.rename(columns={"rmse": "estimate"}))
    if (diagnosis := output.diagnosis) is not None:
        slopes = diagnosis.to_frame()[list(SLOPE_COLUMNS)].dropna(how="all")
        sections["linear_trend"] = _records(slopes.set_axis(_ESTIMATE_COLUMNS[:3], axis=1))
        found = diagnosis.conclusion
        status = "rejected" if found.rejected else "not rejected"
        sections["conclusion"] = [{"term": "model", "pvalue": found.pvalue, "status": status}]
    if output.robustness is not None:
        frame = _with_pvalues(output.robustness)
        differences = frame[["difference", "difference_se", "difference_pvalue"]][1:]
        sections["robustness"] = _records(frame)
        sections["robustness_difference"] = _records(
            differences.set_axis(_ESTIMATE_COLUMNS[:3], axis=1)
        )
    for section, records in sections.items():
        for record in _jsonable(records):
            values = [section, *(record.get(key) for key in header[1:])]
            writer.writerow(
                escape_csv(value) if isinstance(value, str) else value for value in values
            )
    return out.getvalue()


def _sections(output: Output) -> Iterator[tuple[str, list[Any]]]:
    res, extras, diagnosis = output.res, output.extras, output.diagnosis
    frame = res.to_frame()
    yield "att", _records(frame[:1])
    yield (
        "att_unit",
        _records(res.effects(weighting="unit", scale="level").to_frame().set_axis(frame.index[:1])),
    )
    yield "covariates", _records(frame[1:].assign(count=np.nan))
    default_study = {"event_study": res.dynamic() if analysis_of(res).has_onset else None}
    for section, effects in {**default_study, **extras}.items():
        yield section, [] if effects is None else _records(effects.to_frame())
    yield "diagnostics", [] if diagnosis is None else _records(diagnosis.to_frame())


def _conclusion(diagnosis: Diagnosis) -> dict[str, Any]:
    found = diagnosis.conclusion
    text = " ".join([*found.paragraphs, found.code]).strip()
    return {
        "rejected": found.rejected,
        "method": found.method,
        "pvalue": found.pvalue,
        "text": text,
    }


def _with_status(backtest: Backtest) -> pd.DataFrame:
    frame = backtest.to_frame()
    return frame.assign(status=np.where(frame.index == backtest.preferred, "preferred", ""))


def _with_pvalues(robustness: Robustness) -> pd.DataFrame:
    return robustness.to_frame().assign(difference_pvalue=robustness.pvalues)


def _records(frame: pd.DataFrame) -> list[Any]:
    return frame.rename_axis("term").reset_index().to_dict("records")


def _jsonable(value: Any) -> Any:
    """Convert to plain Python values, with None for NaN and infinity."""
    if isinstance(value, CV):
        value = asdict(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
