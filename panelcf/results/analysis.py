"""A finished fit with its data and its cache, and the backtests that start from one."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from panelcf.diagnostics.backtest import Backtest, NoBacktest
from panelcf.effects import averages, event_studies
from panelcf.effects.estimates import LabelledEstimates, Metadata
from panelcf.effects.observations import By, Where, event_study_cells
from panelcf.errors import PanelError
from panelcf.estimators.fe import FixedEffects
from panelcf.estimators.registry import METHODS
from panelcf.fitting.fit import Fit
from panelcf.fitting.pipeline import fit_model
from panelcf.formula.build import ModelData
from panelcf.model_selection.block_folds import BACKTEST_FOLDS, CV
from panelcf.options import Options
from panelcf.sample.notes import row_reasons
from panelcf.sample.rules import DropReason

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Analysis:
    """The state of a `FectResults`, which its summaries, charts and report read.

    Attributes
    ----------
    params : LabelledEstimates
        The ATT, then the slopes.
    cv : CV or None
        The scheme that chose the model, which is not the one asked for if the data were too small.
    call : dict
        The method, and the options that were given other values than their defaults.
    """

    source: ModelData
    fit: Fit
    params: LabelledEstimates
    cv: CV | None
    cv_table: pd.DataFrame | None
    notes: tuple[str, ...]
    call: Mapping[str, object]
    _cache: dict[Hashable, Any] = field(default_factory=dict)

    def cached(self, name: str, compute: Callable[..., _Result], /, **arguments: object) -> _Result:
        """Call ``compute`` once for each set of scalar arguments; summaries and plots ask again."""
        if not all(isinstance(one, str | int | float | None) for one in arguments.values()):
            return compute(**arguments)
        key = (name, *map(repr, arguments.items()))
        if key not in self._cache:
            self._cache[key] = compute(**arguments)
        result: _Result = self._cache[key]
        return result

    def dynamic(
        self,
        anchor: str = "onset",
        by: By = None,
        balance: object = None,
        cumulative: bool = False,
        scale: str | None = None,
        bins: object = None,
        origin: object = 1,
        pre: object = "residual",
    ) -> LabelledEstimates:
        compute = partial(event_studies.event_study, self.source, self.fit)
        return self.cached(
            "dynamic",
            compute,
            anchor=anchor,
            by=by,
            balance=balance,
            cumulative=cumulative,
            scale=scale,
            bins=bins,
            origin=origin,
            pre=pre,
        )

    def effects(
        self,
        by: By = None,
        where: Where | None = None,
        weighting: str = "cell",
        scale: str | None = None,
    ) -> LabelledEstimates:
        compute = partial(averages.treated_effects, self.source, self.fit)
        return self.cached("effects", compute, by=by, where=where, weighting=weighting, scale=scale)

    @property
    def has_onset(self) -> bool:
        return bool(event_study_cells(self.fit, "onset").any())

    @property
    def nobs(self) -> int:
        return self.fit.panel.count(self.fit.panel.observed)

    def dropped(self) -> pd.DataFrame:
        """Return the input rows that were not kept, with their reasons."""
        codes, frame = row_reasons(self.source, self.fit.sample), self.source.table.frame
        reasons = np.array(
            [r.describe(self.fit.options.rules) if r else "" for r in DropReason], dtype=object
        )
        rows = frame.iloc[np.flatnonzero(codes)].rename(columns={"reason": "reason_"})
        return rows.assign(reason=reasons[codes[codes > 0]])


def analyse(source: ModelData, options: Options, call: Mapping[str, object]) -> Analysis:
    """Fit the model, and label its estimates."""
    fitted = fit_model(source, options)
    names = fitted.fit.panel.names
    index = pd.Index(
        [names.treatment, *(names.covariates[j] for j in fitted.fit.sample.covariates)]
    )
    metadata = Metadata(f"Counterfactual Estimates: {fitted.fit.title}", names)
    return Analysis(
        fitted.source,
        fitted.fit,
        params=LabelledEstimates(index, fitted.params, fitted.fit.options, metadata),
        cv=fitted.selection.cv,
        cv_table=fitted.selection.table,
        notes=fitted.notes,
        call=call,
    )


def backtest_fits(models: Mapping[str, Analysis], folds: int, seed: int) -> Backtest:
    """Backtest several fits of the same data."""
    rows = {name: len(one.source.table.frame) for name, one in models.items()}
    if len(set(rows.values())) > 1:
        sizes = ", ".join(f'"{name}" {count:,}' for name, count in rows.items())
        raise PanelError(
            f"A backtest takes fits of one panel, but these were given different rows: {sizes}."
        )
    tuned = [name for name, one in models.items() if one.cv is not None]
    return Backtest({name: one.fit for name, one in models.items()}, tuned, folds, seed)


def backtest_against_fect(analysis: Analysis) -> Backtest | str:
    """Backtest a fit beside FEct on the same sample, or say why that cannot be done."""
    fit, options = analysis.fit, analysis.fit.options
    fits = {fit.title: fit}
    if not fit.sample.rules.methods[fit.method].estimator.is_ols:
        sample = fit.sample.for_fect()
        without_se = replace(options, variance=options.variance.disabled())
        solution = FixedEffects().fit_whole(sample.standardized, options.stopping)
        fits = {
            METHODS["fe"].title: Fit(sample, "fe", FixedEffects(), solution, without_se),
            **fits,
        }
    try:
        return Backtest(
            fits,
            tuned=[fit.title] * (analysis.cv is not None),
            folds=BACKTEST_FOLDS,
            seed=options.seed,
        )
    except NoBacktest as reason:
        return str(reason)
