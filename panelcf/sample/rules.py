"""The sample rules: which cells are kept, which are fitted, and why the rest are not."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import sparse

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.text import counted, listed
from panelcf.data.cell_rows import CellRows
from panelcf.data.panel import Observations, Panel
from panelcf.errors import PanelError
from panelcf.estimators.base import Estimator, StoppingRule
from panelcf.estimators.fe import FixedEffects
from panelcf.estimators.problem import EffectStructure, Problem, Resample, Unidentified
from panelcf.estimators.registry import FAMILIES, Method
from panelcf.estimators.separation import ExposedSample, without_separation
from panelcf.formula.build import cross_section_advice
from panelcf.optimize.absorb import AbsorbedEffects
from panelcf.optimize.least_squares import AdditiveRegression, WithinCellMoments

# Residuals that are this small beside those of the whole fit are rounding error.
_CONSTANT = 1e-4


@dataclass(frozen=True)
class SampleRules:
    """What decides the sample and the additive effects."""

    force: str
    min_t0: int
    max_missing: int | None
    carryover_rm: int
    anticipation: int
    #: Whether never-treated units alone estimate the parameters that units have in common.
    donors_only: bool
    family: str = "gaussian"

    @property
    def log_link(self) -> bool:
        """Whether the model is of the log of the mean, so that zeros can be separated."""
        return self.family == "poisson"

    @property
    def methods(self) -> dict[str, Method]:
        """The methods of the family."""
        return FAMILIES[self.family]


class DropReason(IntEnum):
    """Why a row is left out, in the order in which the rules apply."""

    KEPT = 0
    INCOMPLETE = 1
    ZERO_WEIGHT = 2
    MAX_MISSING = 3
    MIN_T0 = 4
    EMPTY_PERIOD = 5
    UNIDENTIFIED = 6
    SEPARATION = 7

    def describe(self, rules: SampleRules) -> str:
        """Return the reason in the words of ``FectResults.dropped``."""
        kind = "never-treated" if rules.donors_only else "untreated"
        return {
            DropReason.INCOMPLETE: "missing values",
            DropReason.ZERO_WEIGHT: "zero weight",
            DropReason.MAX_MISSING: f"unit misses over max_missing={rules.max_missing} periods",
            DropReason.MIN_T0: f"unit has fewer than min_t0={rules.min_t0} untreated observations"
            + " before anticipation" * bool(rules.anticipation),
            DropReason.EMPTY_PERIOD: f"period has no {kind} observation",
            DropReason.UNIDENTIFIED: "counterfactual is not identified",
            DropReason.SEPARATION: "separated zeros leave no finite counterfactual",
        }[self]


@dataclass(frozen=True)
class Sample:
    """The cells that survive the rules, and their imputation problem.

    Attributes
    ----------
    units, periods
        Where the rows and columns of ``panel`` stand in the whole panel.
    reason : (N, T)
        A ``DropReason`` for each observed cell of the whole panel.
    covariates : (k,)
        Those that the effects do not absorb, less the `separating` ones.
    separating : (s,)
        Under a log link, the covariates that vary only among separated zeros.
    problem, standardized : Problem
        The problem as given, and in standard form. They have the same cells and weights.
    """

    panel: Panel
    units: Ints
    periods: Ints
    reason: Ints
    covariates: Ints
    separating: Ints
    rules: SampleRules
    problem: Problem
    standardized: Problem

    def problem_for(self, estimator: Estimator | type[Estimator]) -> Problem:
        """Return the problem in the form that an estimator takes."""
        return self.standardized if estimator.standardizes else self.problem

    def for_fect(self) -> "Sample":
        """Return the same cells for a linear model, whose common parameters all units estimate."""
        problem, standardized = (
            replace(one, donors=None, exposure=None, rows=None)
            for one in (self.problem, self.standardized)
        )
        rules = replace(self.rules, family="gaussian")
        return replace(self, rules=rules, problem=problem, standardized=standardized)

    @property
    def treated(self) -> Bools:
        """The cells of the ATT."""
        return self.panel.observed & self.panel.treated

    def separated(self) -> Observations:
        """Return the observations whose mean is zero because zeros are separated."""
        problem, panel = self.problem, self.panel
        if problem.exposure is None:
            return panel.observations(np.zeros_like(panel.observed))
        rows = panel.observations(panel.observed)
        zero = rows.on(problem.exposure) == 0
        if problem.rows is not None:
            zero |= np.isin(rows.position, problem.rows.position[problem.rows.exposure == 0])
        return rows.take(zero)

    @cached_property
    def constant_controls(self) -> bool:
        """Whether the never-treated units, by themselves, follow the additive model exactly."""
        never = self.panel.adoption < 0
        if not self.problem.weight[never].any():
            return False
        controls = Resample(replace(self.standardized, donors=never))
        spare = controls.n_fitted > controls.additive.df_model - controls.additive.effects.redundant
        return spare and controls.sigma < _CONSTANT

    @cached_property
    def sigma(self) -> float:
        """The residual standard deviation of the two-way fit, with covariates and all effects."""
        problem = self.standardized
        panel, units, _ = self.panel.keep(
            self.panel.observed & problem.weight.any(1, keepdims=True)
        )
        two_way = _structure(panel, "two-way")
        additive = _regression(panel, two_way, problem.weight[units])
        if not (problem.structure.unit_effects and problem.structure.time_effects):
            problem = _as_given(panel, two_way, additive).standardize(additive)
        rank = additive.df_model - additive.effects.redundant
        df_resid = max(int(np.count_nonzero(problem.weight)) - rank, 1)
        return problem.scale * float(np.sqrt(np.vdot(problem.weight, problem.y**2) / df_resid))


def additive_effects(panel: Panel, force: str) -> tuple[bool, bool]:
    """Return whether the model has unit effects and period effects."""
    absorbed = panel.absorbed
    return (
        force in ("two-way", "unit") or (absorbed is not None and absorbed.unit),
        force in ("two-way", "time") or (absorbed is not None and absorbed.time),
    )


def within_cell_moments(panel: Panel) -> WithinCellMoments | None:
    """Return how the rows of a cross-section differ within its observed cells."""
    if (rows := panel.respondents) is None:
        return None
    place = np.full(len(rows.counted), -1)
    place[panel.row[panel.observed]] = np.flatnonzero(panel.observed)
    cell = place[rows.deviation_cell]
    values = rows.within_cells[:, cell >= 0]
    unit, period = np.divmod(cell[cell >= 0], len(panel.periods))
    return WithinCellMoments(unit, period, x=values[1:], y=values[0])


def _regression(panel: Panel, structure: EffectStructure, weight: Floats) -> AdditiveRegression:
    return structure.regression(weight, panel.x, within_cell_moments(panel), panel.rounding)


def fittable(panel: Panel, rules: SampleRules) -> Bools:
    """Return the cells that may be fitted."""
    cells = panel.observed & ~panel.treated
    if rules.carryover_rm:
        cells &= ~panel.after_exit(1, rules.carryover_rm)
    if rules.anticipation:
        cells &= ~panel.before_onset(rules.anticipation)
    return cells if panel.fit_weight is None else cells & (panel.fit_weight > 0)


def unidentified_rows(whole: Panel, rules: SampleRules) -> Ints:
    """Return the rows of a cross-section that cannot be imputed, in cells where others can.

    Their covariates are unlike any fitted row's, as with a category that only they have.
    """
    if whole.respondents is None or not len(whole.x):
        return np.empty(0, dtype=np.intp)
    sample = select_sample(whole, replace(rules, family="gaussian"), identify=False)
    panel, weight, lost = sample.panel, sample.problem.weight, []
    additive = _regression(panel, sample.problem.structure, weight)
    for relation, most in additive.relations:
        rows, level = panel.observations(panel.observed), np.tensordot(relation, panel.x, 1)
        assert rows.gaps is not None
        gap = rows.on(level - additive.effects.fitted(weight * level)) + relation @ rows.gaps[1:]
        odd = np.abs(gap) > most + 1e-9 * np.abs(gap).max()
        odd &= (rows.on(weight) * rows.share == 0) & (
            rows.on(rows.grid(~odd * 1.0, weight.shape)) > 0
        )
        lost.append(rows.position[odd])
    return np.unique(np.concatenate([np.empty(0, dtype=np.intp), *lost]))


def select_sample(
    whole: Panel, rules: SampleRules, hidden: Bools | None = None, identify: bool = True
) -> Sample:
    """Apply the rules. With ``hidden``, those cells are imputed and are what must survive.

    With ``identify=False``, cells whose counterfactual is not identified are kept.
    """
    keep, reason = whole.observed.copy(), np.zeros(whole.observed.shape, dtype=np.int8)
    fitted = fittable(whole, rules) if hidden is None else fittable(whole, rules) & ~hidden
    wanted = whole.treated if hidden is None else hidden
    if whole.agg_weight is not None:
        wanted = wanted & (whole.agg_weight > 0)
    donors = whole.adoption < 0
    if rules.donors_only and not fitted[donors].any():
        raise PanelError(
            "This method compares the treated with never-treated units, and there is none. Use "
            'method="ife" or "trop", which also use the untreated periods of treated units.'
        )

    def drop(cells: Bools, why: DropReason) -> bool:
        cells = cells & keep
        if not (keep & wanted & ~cells).any():
            what = "treated" if hidden is None else "hidden"
            advice = _advice(why, whole, rules, keep & wanted, keep & fitted)
            raise PanelError(f"No {what} observation is left: {advice}")
        changed = bool(cells.any())
        if changed:
            reason[cells], keep[cells], fitted[cells] = why, False, False
        return changed

    if whole.agg_weight is not None:
        unused = whole.agg_weight == 0
        unused &= False if whole.fit_weight is None else whole.fit_weight == 0
        drop(unused, DropReason.ZERO_WEIGHT)
    if rules.max_missing is not None and hidden is None:
        drop((~keep).sum(axis=1, keepdims=True) > rules.max_missing, DropReason.MAX_MISSING)
    while True:
        drop(fitted.sum(axis=1, keepdims=True) < rules.min_t0, DropReason.MIN_T0)
        informative = fitted[donors] if rules.donors_only else fitted
        if drop(informative.sum(axis=0) == 0, DropReason.EMPTY_PERIOD) and rules.donors_only:
            continue
        panel, units, periods = whole.keep(keep.copy())
        grid = np.ix_(units, periods)
        problem, standardized, covariates, lost = _pose(panel, fitted[grid], rules)
        finite, unbounded = covariates, np.zeros_like(lost)
        if rules.log_link:
            problem, standardized, finite, unbounded = _with_log_link(
                panel, problem, standardized, covariates
            )
        if identify and (lost | unbounded).any():
            for part, why in ((lost, DropReason.UNIDENTIFIED), (unbounded, DropReason.SEPARATION)):
                cells = np.zeros_like(keep)
                cells[grid] = part
                drop(cells, why)
            if rules.donors_only:
                continue
            panel = replace(panel, observed=keep[grid])
            problem = replace(problem, imputed=problem.imputed & panel.observed)
            standardized = replace(standardized, imputed=problem.imputed)
        separating = np.setdiff1d(covariates, finite)
        return Sample(
            panel, units, periods, reason, finite, separating, rules, problem, standardized
        )


def _pose(panel: Panel, fitted: Bools, rules: SampleRules) -> tuple[Problem, Problem, Ints, Bools]:
    """Return the problem, its standard form, its covariates, and the cells it cannot impute."""
    weight = fitted.astype(float)
    if panel.fit_weight is not None:
        weight *= panel.fit_weight / panel.fit_weight[fitted].mean()
    structure, imputed = _structure(panel, rules.force), panel.observed & ~fitted
    additive = _regression(panel, structure, weight)
    problem = _as_given(panel, structure, additive)
    standardized = problem.standardize(additive)
    lost = imputed & (False if additive.unidentified is None else additive.unidentified)
    if rules.donors_only and not lost.any():
        problem = replace(problem, donors=panel.adoption < 0)
        standardized = replace(standardized, donors=problem.donors)
        lost.flat[FixedEffects().fit(standardized, StoppingRule(), None, None).unidentified] = True
        # With nothing to impute, a unit's residuals would rest on the same arbitrary values.
        unimputable = lost.any(axis=1) & (lost == imputed).all(axis=1)
        lost[unimputable] = panel.observed[unimputable]
    return problem, standardized, additive.kept, lost


def _with_log_link(
    panel: Panel, problem: Problem, standardized: Problem, covariates: Ints
) -> tuple[Problem, Problem, Ints, Bools]:
    """Add the exposure to what `_pose` returns, and take the limit for any separated zeros."""
    if not (problem.weight * problem.y).any():
        raise PanelError(
            f'"{panel.names.outcome}" is zero in every untreated observation, which leaves a '
            "Poisson model nothing to fit."
        )
    rows, exposure = CellRows.of(panel, covariates), panel.observed * 1.0
    if rows is None and panel.exposure is not None:
        exposure[panel.observed] = panel.exposure[panel.row[panel.observed]]
    problem = replace(problem, exposure=exposure, rows=rows)
    try:
        limit = without_separation(problem, None)
    except Unidentified as reason:
        raise PanelError(f"The Poisson model cannot be fitted: {reason}.") from None
    if limit is problem:
        return problem, standardized, covariates, np.zeros_like(panel.observed)
    sample = ExposedSample(limit)
    additive = sample.design_regression()
    if len(kept := additive.kept) < len(covariates):
        limit = limit.with_covariates(kept)
        standardized = limit.standardize(limit.regression())
    return (
        limit,
        standardized,
        covariates[kept],
        sample.undetermined(additive, np.arange(len(panel.y))),
    )


def _as_given(panel: Panel, structure: EffectStructure, additive: AdditiveRegression) -> Problem:
    """Pose the problem with the weights of a regression, and the covariates that it keeps."""
    x, within_cells = panel.x, additive.within_cells
    if len(additive.kept) < len(x):
        x, within_cells = x[additive.kept], within_cells and within_cells.covariates(additive.kept)
    return Problem.as_given(
        y=panel.y,
        x=x,
        weight=additive.weight,
        imputed=panel.observed & (additive.weight == 0),
        treated=panel.treated,
        ever_treated=panel.adoption >= 0,
        structure=structure,
        within_cells=within_cells,
        predictors=panel.predictors,
    )


def _structure(panel: Panel, force: str) -> EffectStructure:
    unit, time = additive_effects(panel, force)
    absorbed, (n, t) = panel.absorbed, panel.y.shape
    if absorbed is None or not (absorbed.trends.size or absorbed.design.shape[1]):
        return EffectStructure(unit, time)
    columns = np.tile(np.arange(t) * time, n)
    shared = sparse.csr_array((np.ones(n * t), columns, np.arange(n * t + 1)))
    blocks = [shared, absorbed.design] if time or not unit else [absorbed.design]
    own = np.hstack([np.ones((t, int(unit))), absorbed.trends])
    return EffectStructure(
        unit, time, AbsorbedEffects(own, sparse.csr_array(sparse.hstack(blocks, format="csr")))
    )


def needs_history(panel: Panel, force: str) -> bool:
    """Whether the additive effects give each unit a coefficient of its own."""
    trends = panel.absorbed is not None and bool(panel.absorbed.trends.size)
    return trends or additive_effects(panel, force)[0]


def undetermined_slopes(panel: Panel, rules: SampleRules, fitted: Bools, imputed: Bools) -> str:
    """Say which covariates the imputed cells need a slope for that the fit cannot give, if any."""

    def kept(cells: Bools) -> set[int]:
        part = panel.keep(cells)[0]
        weight = part.observed * 1.0
        return set(_regression(part, _structure(part, rules.force), weight).kept.tolist())

    informative = fitted & (panel.adoption < 0)[:, None] if rules.donors_only else fitted
    if not (len(panel.x) and informative.any()):
        return ""
    lacking = sorted(kept(fitted | imputed) - kept(informative))
    rows = "the never-treated units" if rules.donors_only else "untreated rows"
    return (
        f"Among {rows} the covariates {listed((panel.names.covariates[j] for j in lacking), 20)} "
        "are constant or collinear, but not among the others."
    ) * bool(lacking)


def _advice(why: DropReason, panel: Panel, rules: SampleRules, wanted: Bools, fitted: Bools) -> str:
    """Say why none of the ``wanted`` cells can be imputed from the ``fitted``, and what to do."""
    if why is DropReason.MIN_T0:
        most = int(fitted[wanted.any(axis=1)].sum(axis=1).max(initial=0))
        cure = f"Lower min_t0 to {most}." if most else "Each needs at least one."
        if rules.min_t0 == 1 and not needs_history(panel, rules.force):
            cure = cross_section_advice(panel) or "Without unit effects, FEct can take min_t0=0."
        if rules.anticipation:
            cure += f" Periods excluded by anticipation={rules.anticipation} do not count."
        return (
            f"their units have fewer than {counted(rules.min_t0, 'untreated observation')}. {cure}"
        )
    if why is DropReason.EMPTY_PERIOD:
        kind = "never-treated" if rules.donors_only else "untreated"
        return f"no {kind} unit is observed in their periods, so there is nothing to compare with."
    if why is DropReason.UNIDENTIFIED:
        if cause := undetermined_slopes(panel, rules, fitted, wanted):
            cause += " Remove them."
            if rules.donors_only and not undetermined_slopes(
                panel, replace(rules, donors_only=False), fitted, wanted
            ):
                cause += ' Or use method="ife" or "trop", whose slopes use all untreated rows.'
        else:
            kind = "never-treated" if rules.donors_only else "untreated"
            cause = (
                "Check that each treated unit shares its periods, and any group named after "
                f'"|", with {kind} units, and has enough untreated periods for any trend.'
            )
        return f"the untreated data do not identify their counterfactuals. {cause}"
    if why is DropReason.SEPARATION:
        return (
            "the untreated observations that would give their counterfactuals are zeros that the "
            "model separates. Use fewer covariates or fixed effects."
        )
    if why is DropReason.MAX_MISSING:
        return f"their units miss more than max_missing={rules.max_missing} periods. Raise it."
    return "they all have a weight of zero."
