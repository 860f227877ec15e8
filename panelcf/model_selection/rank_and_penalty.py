"""Choose the rank, the penalty or the method, by how well hidden untreated cells are predicted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.memory import require
from panelcf._utils.parallel import Execution
from panelcf._utils.text import counted
from panelcf.errors import Note, PanelError, PanelWarning
from panelcf.estimators.base import Estimator, Hyperparameters, Solution, StoppingRule
from panelcf.estimators.model_average import ModelAverage
from panelcf.estimators.registry import METHODS
from panelcf.model_selection.backtest_folds import MIN_BACKTEST_UNITS, backtest_folds
from panelcf.model_selection.block_folds import BACKTEST, CV, BlockFolds
from panelcf.model_selection.candidates import Candidates, candidate_paths, why_unsupported
from panelcf.model_selection.racing import race
from panelcf.model_selection.scoring import (
    Path,
    PredictionErrors,
    Scores,
    SelectionRule,
    cross_validate,
)
from panelcf.model_selection.stacking import stacking_weights
from panelcf.sample.estimands import fold_order
from panelcf.sample.rules import Sample

_TOO_SMALL = (
    f"The data are too small for a backtest, which needs {MIN_BACKTEST_UNITS} units with enough "
    "untreated periods to hold some out, so"
)


@dataclass(frozen=True)
class SelectionOptions:
    """The models to choose among, and how."""

    method: str
    settings: Hyperparameters
    cv: CV
    #: Whether the user gave ``cv``.
    cv_given: bool


@dataclass(frozen=True)
class Selection:
    """The chosen model, with the scheme and the table of candidates if there were several."""

    method: str
    estimator: Estimator
    solution: Solution
    cv: CV | None = None
    table: pd.DataFrame | None = None
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class _CrossValidated:
    """What cross-validation made of C candidates: ``weights`` are those of the chosen models."""

    candidates: Candidates
    cv: CV
    scores: Scores
    eligible: Bools
    weights: Floats
    #: The number of folds in which each was fitted.
    folds: Ints | int


@dataclass(frozen=True)
class ModelSelector:
    """Fits the only candidate, or the one or the average that cross-validation prefers."""

    sample: Sample
    options: SelectionOptions
    stopping: StoppingRule
    execution: Execution
    seed: int

    def select(self) -> Selection:
        """Return the chosen model, fitted to the whole sample."""
        name, cv = self.options.method, self.options.cv
        if reason := why_unsupported(name, self.sample):
            raise PanelError(
                f'method="{name}" {reason}. Use method="trop", which has no such limit.'
            )
        paths = candidate_paths(name, self.sample, self.options.settings)
        if sum(len(path.estimators) for path in paths) == 1:
            (only,) = paths[0].estimators
            text = f"cv has no effect, as the only candidate is {only.describe()}. Leave it out."
            notes = (Note(text, PanelWarning),) if self.options.cv_given else ()
            return Selection(paths[0].method, only, self._solve(only), notes=notes)
        if cv.method != BACKTEST:
            return self._refit(self._by_blocks(paths, cv), paths)
        if (outcome := self._by_backtest(cv)) is not None:
            return self._refit(outcome, paths)
        if (fallback := METHODS[name].fallback) is not None:
            fallback = fallback.with_settings(self.options.settings)
            note = Note(f"{_TOO_SMALL} this is {fallback.describe()}, with nothing tuned.")
            if self.options.cv_given:
                note = Note(f"{note.text} So cv has no effect.", PanelWarning)
            return Selection(name, fallback, self._solve(fallback), notes=(note,))
        chosen = self._refit(
            self._by_blocks(paths, CV(criterion=cv.criterion, rule=cv.rule)), paths
        )
        note = Note(
            f"{_TOO_SMALL} block cross-validation chose the model. That scheme tests "
            "interpolation, and can choose too many factors."
        )
        return replace(chosen, notes=(note, *chosen.notes))

    def _solve(self, estimator: Estimator) -> Solution:
        return estimator.fit_whole(self.sample.problem_for(estimator), self.stopping)

    def _by_backtest(self, cv: CV) -> _CrossValidated | None:
        """Choose by the backtest, which can also judge ridge penalties; None if it is too small."""
        sample, method = self.sample, METHODS[self.options.method]
        asked = replace(self.options.settings, tune_ridge=True)
        paths = candidate_paths(self.options.method, sample, asked)
        candidates = Candidates.fit(paths, sample, self.stopping)
        folds = backtest_folds(
            y=sample.standardized.y,
            fitted=sample.problem.weight > 0,
            target=candidates.shares,
            order=fold_order(sample),
            min_t0=sample.rules.min_t0,
            folds=cv.folds or 0,
            seed=self.seed,
        )
        if folds.count < MIN_BACKTEST_UNITS:
            return None
        rule = SelectionRule(
            one_se=cv.rule == "1se",
            complexity=candidates.ranks,
            wins_ties=candidates.least_squares,
            rtol=1e-3,
            geometric=cv.criterion == "gmspe",
            floor=1e-10 * sample.standardized.scale**2,
            att_units=candidates.att_units,
        )
        # The slowest fits are those that run away, and they are chosen only for want of another.
        every = np.ones(len(candidates.fits), dtype=bool)
        likely = candidates.eligible(every) | (candidates.sound & (not method.averages))
        for tried, drop in (likely, True), (every, False):
            found = race(candidates, tried, folds, rule, self.stopping, self.execution, drop)
            errors = found.errors
            if len(errors.weight) >= MIN_BACKTEST_UNITS and errors.finite.any():
                break
        else:
            return None
        pool = candidates.eligible(errors.finite)
        eligible = pool | (candidates.eligible(found.scored) & ~errors.finite)
        scores = found.with_dropped(rule.choose(errors, pool))
        weights = 1.0 * (np.arange(len(pool)) == scores.chosen)
        if method.averages:
            weights = stacking_weights(candidates, errors, eligible, rule)
        return _CrossValidated(candidates, cv, scores, eligible, weights, found.folds)

    def _by_blocks(self, paths: list[Path], cv: CV) -> _CrossValidated:
        """Choose by block or rolling folds: within each method's path, then between the methods."""
        candidates = Candidates.fit(paths, self.sample, self.stopping)
        errors, order = self._block_errors(candidates, cv), np.arange(len(candidates.fits))
        rule = SelectionRule(
            one_se=cv.rule == "1se",
            complexity=order,
            wins_ties=errors.finite,
            rtol=1e-6,
            atol=1e-10 * self.sample.standardized.scale**2,
        )
        se, finalists = np.full(len(order), np.nan), np.zeros(len(order), dtype=bool)
        for own in candidates.by_method:
            if (pool := own & errors.finite).any():
                within = rule.choose(errors, pool)
                se[pool], finalists[within.chosen] = within.se[pool], True
        scores = replace(replace(rule, one_se=False).choose(errors, finalists), se=se)
        return _CrossValidated(
            candidates, cv, scores, errors.finite, 1.0 * (order == scores.chosen), cv.folds or 0
        )

    def _block_errors(self, candidates: Candidates, cv: CV) -> PredictionErrors:
        sample, count = self.sample, cv.folds or 0
        require(count * (700 + 32 * len(candidates.fits)), f"{count:,} folds", "Use fewer.")
        folds = BlockFolds(
            sample.standardized, fold_order(sample), sample.rules.min_t0, cv, self.seed
        )
        errors = cross_validate(
            candidates.paths, folds, folds.numbers, self.stopping, self.execution
        )
        if len(errors.weight) < 2 or not errors.finite.any():
            unpenalised = any(
                one.hyperparameters.get("ridge") == 0 for one in candidates.estimators
            )
            raise PanelError(
                "Cross-validation could not predict the held-out observations with any candidate. "
                "Give a single r or lam, or raise min_t0." + ' Or use ridge="auto".' * unpenalised
            )
        return errors

    def _refit(self, outcome: _CrossValidated, asked: list[Path]) -> Selection:
        """Fit the chosen model at full precision. ``asked`` has the paths without tuned ridges."""
        candidates, weights, name = outcome.candidates, outcome.weights, self.options.method
        chosen = np.flatnonzero(weights).tolist()
        estimator = candidates.estimators[chosen[0]]
        if len(chosen) > 1:
            members = tuple(candidates.estimators[at] for at in chosen)
            estimator = ModelAverage(members, tuple(weights[chosen].tolist()))
        solution = self._solve(estimator)
        table = candidates.table(dict(zip(chosen, solution.components, strict=True))).assign(
            score=outcome.scores.score,
            se=outcome.scores.se,
            chosen=weights > 0,
            eligible=outcome.eligible,
            folds=outcome.folds,
        )
        if METHODS[name].averages:
            table["weight"] = weights
            notes = _notes_on_average(name, self.sample, table)
        else:
            name = candidates.methods[chosen[0]]
            (path,) = (path for path in asked if path.method == name)
            notes = _notes_on_choice(table, path, estimator)
        return Selection(name, estimator, solution, outcome.cv, table, tuple(map(Note, notes)))


def _notes_on_choice(table: pd.DataFrame, path: Path, estimator: Estimator) -> Iterator[str]:
    (chosen,) = table[table["chosen"]].to_dict("records")
    if better := int((~table["eligible"] & (table["score"] < chosen["score"])).sum()):
        yield (
            f"Cross-validation excluded {counted(better, 'candidate')} that scored better, but "
            "identified the treated units' counterfactuals only weakly. See res.cv_table."
        )
    # Under a tuned penalty further factors are shrunk away, so the largest rank is no edge.
    takes = METHODS[path.method].takes
    if {"r", "lam"} & set(takes) and estimator == path.estimators[-1] and len(path.estimators) > 1:
        edge = "smallest lam" if "lam" in takes else "largest r"
        yield f"Cross-validation chose the {edge} that it tried; a wider range may do better."


def _notes_on_average(name: str, sample: Sample, table: pd.DataFrame) -> Iterator[str]:
    if table["weight"].iloc[0] == 1:
        yield "No other method predicts the held-out observations clearly better, so this is FEct."
    for member in METHODS[name].members:
        if reason := why_unsupported(member, sample):
            yield f"{METHODS[member].title} was not a candidate, as it {reason}."
