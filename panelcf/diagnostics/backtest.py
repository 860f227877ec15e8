"""The backtest: how well fitted models impute untreated cells under a pseudo-treatment.

Each fold hides untreated cells in the pattern of the real treatment, and every model is refitted
without them. The user's text calls one unit's pseudo-treatment a placebo.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from panelcf import plots
from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.parallel import parallel_map, single_threaded_blas
from panelcf._utils.text import counted, listed, quoted
from panelcf.data.unit_order import residual_order
from panelcf.effects.estimates import variable_header
from panelcf.errors import PanelError
from panelcf.estimators.base import Estimator, StoppingRule
from panelcf.estimators.extrapolation import EXTRAPOLATION_LIMIT, within_limit
from panelcf.estimators.problem import Problem
from panelcf.fitting.fit import Fit
from panelcf.model_selection.backtest_folds import MIN_BACKTEST_UNITS, BacktestFolds, backtest_folds
from panelcf.model_selection.scoring import Fold, PredictionErrors
from panelcf.plots.chart import Chart
from panelcf.sample.estimands import att_shares
from panelcf.tables.formats import format_number, format_ratio
from panelcf.tables.printable import Plottable
from panelcf.tables.summary_table import Block, SummaryTable

_Grid = tuple[Ints, ...]

_LEGEND = (
    "Each placebo hides some of one unit's untreated observations, and its error is their mean "
    "outcome minus their mean imputed value. bias is the mean of those errors, and rmse their root "
    'mean square. "se of gap" is the standard error of the gap between that rmse and the lowest.'
)


@dataclass(frozen=True)
class CommonSample:
    """The units and periods that all the fits keep.

    Attributes
    ----------
    grids : list
        For each fit, the index that cuts its own (N, T) arrays down to these.
    fitted : (n, t) bool
        The cells that all of them fit.
    target : (n, t)
        The first fit's shares of the ATT, on the cells that all of them average.
    y : (n, t)
        The outcome net of covariates and additive effects, as the fits have it on average.
    order : (n,)
        The order in which units take their random numbers.
    """

    grids: list[_Grid]
    fitted: Bools
    target: Floats
    y: Floats
    order: Ints


def common_sample(fits: Mapping[str, Fit]) -> CommonSample:
    """Align the fits by their labels, and refuse any whose data differ from the first's."""
    (first_name, first), all_fits = next(iter(fits.items())), list(fits.values())
    units, periods = first.panel.units, first.panel.periods
    for fit in all_fits:
        units = units[units.isin(fit.panel.units)]
        periods = periods[periods.isin(fit.panel.periods)]
    grids: list[_Grid] = [
        np.ix_(fit.panel.units.get_indexer(units), fit.panel.periods.get_indexer(periods))
        for fit in all_fits
    ]
    first_panel, first_grid = first.panel, grids[0]
    fitted, target = first.problem.weight[first_grid] > 0, att_shares(first.sample)[first_grid]
    for (name, fit), grid in zip(fits.items(), grids, strict=True):
        both = first_panel.observed[first_grid] & fit.panel.observed[grid]
        for what, expected, actual in (
            ("outcome", first_panel.y, fit.panel.y),
            ("treatment", first_panel.treated, fit.panel.treated),
        ):
            a, b = expected[first_grid][both] * 1.0, actual[grid][both] * 1.0
            if both.any() and np.abs(a - b).max() > 1e-6 * np.ptp(a):
                raise PanelError(
                    f'"{first_name}" and "{name}" differ in their {what}, so their errors cannot '
                    "be compared. A backtest needs fits of the same panel."
                )
        fitted &= fit.problem.weight[grid] > 0
        target *= att_shares(fit.sample)[grid] > 0
    if not target.any():
        raise PanelError(
            "The fits have no treated observation in common. A backtest needs fits of the same "
            "panel."
        )
    pairs = zip((fit.sample.standardized for fit in all_fits), grids, strict=True)
    y = np.mean([problem.y[grid] * problem.scale for problem, grid in pairs], axis=0)
    weight, x = (
        first.problem.weight[first_grid] * fitted,
        first.sample.standardized.x[:, first_grid[0], first_grid[1]],
    )
    return CommonSample(
        grids=grids,
        fitted=fitted,
        target=target / target.sum(),
        y=y,
        order=residual_order(y, weight, target, x),
    )


class NoBacktest(PanelError):
    """The data leave too little to hide."""


class Backtest(Plottable):
    """The result of `backtest`: the out-of-sample errors of one or more fits.

    A placebo is a set of one unit's untreated observations, held out in the pattern of the real
    treatment. Its error is their mean outcome minus their mean imputed value. All the fits are
    scored on the same placebos. The procedure is panelcf's own.

    Attributes
    ----------
    preferred : str
        The name of the model with the lowest RMSE or, among those within one standard error of it,
        the one that extrapolates least. A factor model whose extrapolation exceeds the limit is
        excluded, if another model is within it.
    verdict : str
        The preferred model and the reason, in words.
    notes : tuple of str
        The other notes printed below the summary table.

    Examples
    --------
    >>> import panelcf
    >>> data = panelcf.datasets.load("castle")
    >>> model = "l_homicide ~ post", data, ["sid", "year"]
    >>> fits = {name: panelcf.fect(*model, name, se=False) for name in ("fe", "sdid")}
    >>> panelcf.backtest(fits, folds=3).to_frame().round(3)  # doctest: +NORMALIZE_WHITESPACE
            bias   rmse     se
    model
    fe    -0.003  0.188  0.014
    sdid   0.003  0.150  0.000
    """

    _PLOT = "backtest"

    def __init__(
        self, fits: Mapping[str, Fit], tuned: Collection[str], folds: int, seed: int
    ) -> None:
        first, common = next(iter(fits.values())), common_sample(fits)
        min_t0 = max(fit.options.rules.min_t0 for fit in fits.values())
        with single_threaded_blas():
            scheme = backtest_folds(
                y=common.y,
                fitted=common.fitted,
                target=common.target,
                order=common.order,
                min_t0=min_t0,
                folds=folds,
                seed=seed,
            )
            errors = _prediction_errors(fits, common, scheme)
            extrapolation = [fit.extrapolation.ratio for fit in fits.values()]
        rmse = np.sqrt(errors.average(errors.mean**2))
        frame = {
            "bias": errors.average(errors.mean),
            "rmse": rmse,
            "se": _rmse_gap_se(errors, int(rmse.argmin())),
        }
        self._frame = pd.DataFrame(frame, pd.Index(fits, name="model")).replace(np.inf, np.nan)
        self._frame["att"] = [fit.att for fit in fits.values()]
        self._frame["extrapolation"] = extrapolation
        self._names = first.panel.names
        self._header = {
            "Placebos, control units": f"{np.count_nonzero(~errors.treated_unit):,}",
            "Placebos, treated units": f"{np.count_nonzero(errors.treated_unit):,}",
            "Folds": str(len(scheme.numbers)),
        }
        may_extrapolate = [fit.estimator.may_extrapolate for fit in fits.values()]
        self.preferred, self.verdict = _verdict(self._frame, errors, may_extrapolate)
        self.notes = tuple(_notes(fits, tuned, common, errors))

    def to_frame(self) -> pd.DataFrame:
        """Return each model's errors on the placebos.

        Returns
        -------
        DataFrame
            One row for each model. ``bias`` is the mean error, which has the sign of the bias in
            the ATT, and ``rmse`` is the root mean squared error. ``se`` is the standard error of
            the difference between this RMSE and the lowest, and so is zero for the best model; it
            is not the standard error of ``bias`` or of the ATT. A model that could not be refitted
            has NaN.
        """
        return self._frame[["bias", "rmse", "se"]].copy()

    def _summary_table(self) -> SummaryTable:
        size = float(self._frame["rmse"].min())
        rows = [
            [
                str(name),
                *(format_number(value, size) for value in numbers),
                format_ratio(extrapolation),
            ]
            for name, *numbers, extrapolation in self._frame.itertuples()
        ]
        rows[int(self._frame["rmse"].argmin())][3] = "(lowest)"
        block = Block(["Model", "bias", "rmse", "se of gap", "ATT", "extrapolation"], rows)
        header = variable_header(self._names), self._header
        return SummaryTable("Backtest", header, [block], [self.verdict, *self.notes, _LEGEND])

    def _chart(self) -> Chart:
        draw = partial(plots.diagnostics.backtest, preferred=self.preferred)
        what, height = f"Error in imputed {self._names.outcome}", 1.7 + 0.4 * len(self._frame)
        return Chart(
            self.to_frame(),
            draw,
            x=what,
            y="",
            label_suffix="± SE of gap to best",
            horizontal=True,
            height=min(height, 8),
        )


def _prediction_errors(
    fits: Mapping[str, Fit], common: CommonSample, scheme: BacktestFolds
) -> PredictionErrors:
    """Refit every model once for each fold."""
    errors = None
    if scheme.count > 1:
        models = [(fit.estimator, fit.problem, fit.options.stopping) for fit in fits.values()]
        task = partial(_fold_errors, models, common, scheme)
        execution = next(iter(fits.values())).options.execution
        errors = PredictionErrors.join(parallel_map(task, scheme.numbers, execution, "Backtest"))
    if errors is None or len(errors.weight) < 2 or not errors.finite.any():
        remedy = " A lower min_t0 may leave more." * any(
            fit.options.rules.min_t0 > 1 for fit in fits.values()
        )
        if errors is not None and not errors.finite.any():
            remedy += " Try a simpler model."
        raise NoBacktest(
            "The data are too small for a backtest: fewer than two units have untreated periods "
            f"that can be hidden and imputed.{remedy}"
        )
    return errors


def _fold_errors(
    models: list[tuple[Estimator, Problem, StoppingRule]],
    common: CommonSample,
    scheme: BacktestFolds,
    number: int,
) -> PredictionErrors:
    """Refit every model without the cells of one fold, and score its imputations of them."""
    fold, effects = scheme.make(number), []
    for (estimator, problem, stopping), grid in zip(models, common.grids, strict=True):
        cells = np.zeros_like(problem.imputed)
        cells[grid] = fold.hidden
        held_out = Fold(cells, scored=cells, pseudo_treated=True).apply(problem)
        solution = estimator.try_fit(held_out, stopping.relaxed())
        effects.append(None if solution is None else solution.effect(held_out)[grid][fold.hidden])
    return scheme.errors(fold, effects)


def _rmse_gap_se(errors: PredictionErrors, best: int) -> Floats:
    """Return the standard error of each RMSE less that of ``best``, by the delta method."""
    squares = errors.mean**2
    with np.errstate(invalid="ignore"):
        return errors.gap(squares / (2 * np.sqrt(errors.average(squares)) + 1e-300), best)[1]


def _verdict(
    frame: pd.DataFrame, errors: PredictionErrors, may_extrapolate: list[bool]
) -> tuple[str, str]:
    """Return the model to prefer, and why.

    ``may_extrapolate`` marks the models that are passed over if they extrapolate beyond the limit.
    """
    names, rmse = frame.index, frame["rmse"].fillna(np.inf).to_numpy()
    extrapolation = frame["extrapolation"].to_numpy()
    checked = np.where(may_extrapolate, np.nan_to_num(extrapolation), 0)
    eligible = within_limit(checked, errors.finite)
    best, *rest = sorted(np.flatnonzero(eligible).tolist(), key=lambda one: rmse[one])
    se = _rmse_gap_se(errors, best)
    tied = [one for one in rest if rmse[one] - rmse[best] <= se[one] + 1e-9 * rmse[best]]
    # If the best model's extrapolation is not measured, only FEct's, which is 1, is surely less.
    best_extrapolation = np.nan_to_num(extrapolation[best], nan=1 + 1e-9)
    preferred = min(
        [one for one in tied if extrapolation[one] < best_extrapolation] or [best],
        key=lambda one: extrapolation[one],
    )
    text = f"Prefer {quoted(names[preferred])}: "
    if len(names) == 1:
        text = (
            f"{quoted(names[0])} misses a unit's mean outcome by about {format_number(rmse[0])}. "
            "Add other fits to see whether they do better."
        )
    elif preferred != best:
        text += (
            f"it is within a standard error of the best, {quoted(names[best])}, and extrapolates "
            "less."
        )
    elif tied:
        text += f"its error is the lowest, though within a standard error of {listed(names[tied])}."
    elif rest:
        text += (
            f"its error is {1 - rmse[best] / rmse[rest[0]]:.0%} below that of the next best, "
            f"{quoted(names[rest[0]])}, which is more than a standard error."
        )
    else:
        text += "it is the only one that the data pin down."
    if (beyond_limit := checked > EXTRAPOLATION_LIMIT).any():
        text += (
            f" The extrapolation of {listed(names[beyond_limit], 10)} is above "
            f"{EXTRAPOLATION_LIMIT:g}, so the error for the treated may be far larger than the "
            "placebos show."
        )
    return str(names[preferred]), text


def _notes(
    fits: Mapping[str, Fit], tuned: Collection[str], common: CommonSample, errors: PredictionErrors
) -> Iterator[str]:
    if (count := len(errors.weight)) < MIN_BACKTEST_UNITS:
        yield f"With only {count} placebos, the differences and their standard errors are rough."
    if failed := [name for name, refitted in zip(fits, errors.finite, strict=True) if not refitted]:
        yield f"Without the hidden observations, {listed(failed, 10)} could not be fitted."
    shared = np.count_nonzero(common.target), np.count_nonzero(common.fitted)
    shares = [att_shares(fit.sample) for fit in fits.values()]
    sizes = zip(shares, (fit.problem.weight for fit in fits.values()), strict=True)
    if any(tuple(map(np.count_nonzero, pair)) != shared for pair in sizes):
        yield (
            "The fits keep different rows. The placebos mimic the "
            f"{counted(shared[0], 'treated observation')} that they share, and hide only rows "
            "that all of them fit."
        )
    kept = [one[grid][common.target > 0] for one, grid in zip(shares, common.grids, strict=True)]
    if not all(np.allclose(one / one.sum(), kept[0] / kept[0].sum(), atol=0) for one in kept):
        yield (
            "The fits weight the ATT differently. The placebos use the weights of "
            f"{listed([*fits][:1])}."
        )
    synthetic = [fit.estimator for fit in fits.values() if fit.estimator.has_donor_weights]
    if any(one.matches_levels for one in synthetic) and common.target.any(axis=1).sum() > 1:
        yield (
            "A synthetic control is fitted to each control unit's placebo by itself. A cohort's "
            "mean is easier to match, so its rmse understates its accuracy for several units."
        )
    if not all(one.matches_levels for one in synthetic):
        yield (
            "SDID's unit weights fit a cohort's mean and not each unit, so its rmse understates "
            "its accuracy for an average over many units."
        )
    if tuned:
        yield (
            f"The hyperparameters of {listed(tuned, 10)} were chosen on these data and are not "
            "chosen again, so the error shown is a little optimistic."
        )
