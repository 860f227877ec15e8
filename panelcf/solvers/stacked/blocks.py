"""What a solver of blocks of draws is, and which models can have one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from panelcf._types import Bools, Floats
from panelcf.solvers.estimator import Solution
from panelcf.solvers.problem import Problem
from panelcf.solvers.shared import Shared
from panelcf.solvers.stacked.objective import Grids

#: Numbers that a block holds in its largest arrays.
ROOM = 2**21
# The fewest draws that make a block worthwhile, and the most that it takes.
_FEWEST, _MOST = 8, 100


def block_size(problem: Problem, k: int) -> int:
    """Return how many draws with ``k`` parameters a period to solve together; 0 for one by one."""
    structure, (p, n, t) = problem.structure, problem.x.shape
    two_way = structure.unit_effects and structure.time_effects and structure.further is None
    if not two_way or problem.scatter is not None or t > n:
        return 0
    size = min(ROOM // max((k * t + p) ** 2, k * k * n, n * t // 4), _MOST)
    return size if size >= _FEWEST else 0


@dataclass(frozen=True)
class Blocks(ABC):
    """Solves the draws of one fit, ``block`` at a time."""

    grids: Grids
    block: int

    @abstractmethod
    def __call__(self, copies: Floats) -> list[Shared | None]:
        """Return the fit to each row of copies, or None where that takes the general solver."""

    @abstractmethod
    def residuals(self, copies: Floats, fits: Sequence[Shared], needed: Bools) -> Iterator[Floats]:
        """Yield each fit's (N, T) residuals, at least for the needed units that its draw holds."""

    def begun(self, copies_of: Callable[[range], Floats]) -> tuple["Blocks", list[Shared | None]]:
        """Return the solver for the rest of the draws, and any first fits that chose it."""
        return self, []

    @property
    def task_size(self) -> int:
        """How many draws to pass at once."""
        return self.block

    def effects(
        self, problem: Problem, copies: Floats, fits: Sequence[Solution | None], needed: Bools
    ) -> Iterator[Floats | None]:
        """Yield the effects of the fits to these rows of copies, as `Solution.effect` does."""
        plain = {
            at: one
            for at, one in enumerate(fits)
            if isinstance(one, Shared) and not (len(one.unidentified) or np.isnan(one.offset).any())
        }
        grids = self.residuals(copies[list(plain)], list(plain.values()), needed)
        for at, one in enumerate(fits):
            if at in plain:
                yield problem.scale * next(grids)
            else:
                yield None if one is None else one.effect(problem)
