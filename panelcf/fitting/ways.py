"""Number the clusters of a sample, in each way that its standard errors cluster."""

import numpy as np

from panelcf._types import Ints
from panelcf.fitting.sample import Sample
from panelcf.panel.order import cluster_codes, data_order


def ways_of(sample: Sample, drawn: bool) -> list[tuple[Ints, int]]:
    """Return the codes and the number of the clusters: for the (N,) units, if those are nested.

    Otherwise the codes are for the (N, T) cells. Two ways are followed by their intersection. The
    first sets the degrees of freedom: it has the fewer clusters, unless those are periods.
    """
    panel = sample.panel
    if not len(panel.crossing):
        if drawn:
            return [_sized(cluster_codes(panel, data_order(panel)))]
        return [_sized(np.unique(panel.cluster, return_inverse=True)[1])]

    def numbered(grid: Ints) -> tuple[Ints, int]:
        codes = np.zeros(grid.shape, dtype=np.intp)
        codes[panel.observed] = np.unique(grid[panel.observed], return_inverse=True)[1]
        return _sized(codes)

    def rank(way: tuple[Ints, int]) -> tuple[bool, int]:
        highest = way[0].max(axis=0, where=panel.observed, initial=0)
        return bool((way[0] == highest)[panel.observed].all()), way[1]

    ways = sorted(map(numbered, panel.crossing), key=rank)
    both = numbered(ways[0][0] * ways[-1][1] + ways[-1][0])
    # A way that the other nests cancels against the intersection.
    coarser = [way for way in ways if way[1] < both[1]]
    return [*ways, both] if coarser[1:] else coarser or ways[:1]


def _sized(codes: Ints) -> tuple[Ints, int]:
    return codes, int(codes.max()) + 1
