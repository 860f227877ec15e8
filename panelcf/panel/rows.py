"""Line values up with the rows of the data: a Series by its labels, and an array by position."""

from typing import Any

import numpy as np
import pandas as pd

from panelcf.errors import PanelError


class Rows:
    """The index under which code sees the columns: the data's own, unless it repeats a label."""

    def __init__(self, labels: pd.Index, by_position: bool = False) -> None:
        self._labels = labels
        self.index = labels if labels.is_unique and not by_position else pd.RangeIndex(len(labels))

    def ordered(self, value: Any) -> Any:
        """Put a Series or a frame that has exactly the data's labels in their order."""
        if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != len(self.index):
            return value
        if value.index is self.index or value.index.equals(self.index):
            return value
        if value.index.equals(self._labels):
            return value.set_axis(self.index)
        at = self._places(value.index)
        return value if (at < 0).any() else value.iloc[at].set_axis(self.index)

    def is_fresh(self, value: Any) -> bool:
        """Whether it has the labels that pandas gives a new Series, and the data do not."""
        counting = pd.RangeIndex(len(self.index))
        labelled = isinstance(value, pd.Series | pd.DataFrame)
        return labelled and value.index.equals(counting) and not self.index.equals(counting)

    def line_up(self, value: Any, what: str) -> Any:
        """Return a row of ``value`` for each row of the data; missing if it lacks the label."""
        value = self.ordered(value)
        if not isinstance(value, pd.Series | pd.DataFrame):
            if np.shape(value)[:1] != (len(self.index),):
                raise PanelError(f'"{what}" must give one value for each row of the data.')
            return value
        if value.index.equals(self.index):
            return value
        own = self.index is not self._labels and value.index.isin(self.index).all()
        at = value.index.get_indexer(self.index) if own and value.index.is_unique else None
        at = self._places(value.index) if at is None else at
        if (at >= 0).mean() <= 0.5:
            raise PanelError(
                f'"{what}" must give one value for each row of the data, but it is a Series whose '
                "index differs from the data's. Add it to the data as a column."
            )
        return value.reset_index(drop=True).reindex(at).set_axis(self.index)

    def _places(self, labels: pd.Index) -> Any:
        if labels.is_unique and self._labels.is_unique and labels.nlevels == self._labels.nlevels:
            return labels.get_indexer(self._labels)
        return np.full(len(self._labels), -1)
