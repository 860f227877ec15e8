"""Matrix completion on blocks of resamples, which only compiled code makes worthwhile."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from panelcf._types import Bools, Floats, Ints
from panelcf.solvers.estimator import Estimator, Solution, Stopping
from panelcf.solvers.mc import MatrixCompletion
from panelcf.solvers.problem import Problem
from panelcf.solvers.shared import Shared
from panelcf.solvers.stacked.blocks import Blocks, block_size
from panelcf.solvers.stacked.engines import compiled, will_compile
from panelcf.solvers.stacked.objective import Grids

# With more periods a draw is all large products, which NumPy does faster.
_LONGEST = 150


@dataclass(frozen=True)
class Completions(Blocks):
    """Starts each draw at the main fit's (N, T) low-rank part."""

    problem: Problem
    model: MatrixCompletion
    start: Floats
    stopping: Stopping

    @classmethod
    def of(
        cls,
        problem: Problem,
        model: Estimator,
        main: Solution,
        rank: Ints,
        stopping: Stopping,
        total: int,
    ) -> "Completions | None":
        """Do as `Draws.of` does."""
        if not (isinstance(model, MatrixCompletion) and isinstance(main, Shared)):
            return None
        block = block_size(problem, 1) * (problem.y.shape[1] <= _LONGEST)
        if not block or main.low_rank is None or not will_compile("mc_draws", total):
            return None
        grids = Grids(problem, np.argsort(rank))
        return cls(grids, block, problem, model, main.low_rank[grids.order], stopping)

    def __call__(self, copies: Floats) -> list[Shared | None]:
        fits: list[Shared | None] = [None] * len(copies)
        if code := compiled("mc_draws"):
            model = self.model, self.problem.scale, self.stopping
            fits = code.solve(self.grids, self.start, *model, copies)
        return fits

    def residuals(self, copies: Floats, fits: Sequence[Shared], needed: Bools) -> Iterator[Floats]:
        if code := compiled("mc_draws"):
            yield from map(code.Residuals(self.grids), fits, copies * needed)
        else:
            yield from (fit.effect(self.problem) / self.problem.scale for fit in fits)
