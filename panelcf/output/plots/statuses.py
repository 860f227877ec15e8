"""The unit-by-period grid, coloured by each cell's status."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from panelcf._types import Ints
from panelcf.output.plots.axes import label_axis
from panelcf.output.plots.style import GREY, headroom

# Five steps of lightness, so that the statuses differ in grey too.
_COLORS = ("#17456e", "#cfdeeb", "#ffffff", "#d9a03c", "#b5553f")


def grid(
    ax: Axes, frame: pd.DataFrame, codes: Ints, names: tuple[str, ...], most_named: int
) -> None:
    """Draw (N, T) codes of up to five statuses, of which the first always stays visible."""
    n, t = codes.shape
    ax.imshow(
        codes,
        ListedColormap(_COLORS),
        aspect="auto",
        interpolation="none",
        vmin=-0.5,
        vmax=4.5,
        origin="upper",
    )
    row, column = np.nonzero(codes == 0)
    if len(np.unique(row)) < n / 200:  # together these rows may be thinner than a pixel
        ax.hlines(row, column - 0.5, column + 0.5, color=_COLORS[0], linewidth=1.5)
    label_axis(ax, frame.columns)
    if n <= most_named:
        label_axis(ax, frame.index, upright=True)
        ax.hlines(np.arange(n - 1) + 0.5, -0.5, t - 0.5, color="white", linewidth=0.5)
        if t <= most_named:
            ax.vlines(np.arange(t - 1) + 0.5, -0.5, n - 0.5, color="white", linewidth=0.5)
    else:
        ax.set_yticks([])
    keys = [
        Patch(facecolor=_COLORS[k], edgecolor=GREY, lw=0.5, label=names[k].capitalize())
        for k in np.unique(codes)
    ]
    room = headroom(ax, keys=keys)
    ax.set(xlim=(-0.5, t - 0.5), ylim=(n - 0.5, -0.5 - n * room / (1 - room)))
    ax.spines[:].set_visible(False)
    ax.grid(False)
