"""linearmodels' two-way regression, with the inference of R's fixest and Stata's reghdfe.

Importing this module imports linearmodels, which is slow.
"""

import pandas as pd
from linearmodels.panel import PanelOLS
from linearmodels.panel.results import PanelEffectsResults

from panelcf._types import Floats

_STILL = 1e4


class TwoWayResults(PanelEffectsResults):
    """A fit to rescaled columns, restated in their own units and tested on clusters less one."""

    _units: pd.Series
    _correction: float
    _clusters: int
    _moved: Floats

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return (super().params / self._units).rename("parameter")

    @property
    def cov(self) -> pd.DataFrame:
        """Their clustered covariance."""
        return (super().cov * self._correction).div(self._units).div(self._units, axis=0)

    @property
    def tstats(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.std_errors).rename("tstat")

    @property
    def fitted_values(self) -> pd.DataFrame:
        """The regressors' part of each prediction."""
        return pd.DataFrame(super().fitted_values + self._moved)

    @property
    def estimated_effects(self) -> pd.DataFrame:
        """The effects' part of each prediction."""
        return pd.DataFrame(super().estimated_effects - self._moved)

    @property
    def df_resid(self) -> int:
        """The degrees of freedom of every test: the number of clusters less one."""
        return self._clusters - 1

    @classmethod
    def fit(
        cls, y: pd.Series, x: pd.DataFrame, weights: pd.Series | None, clusters: pd.Series
    ) -> "TwoWayResults":
        """Regress on columns of full rank and both sets of effects; clusters must nest units."""

        def model(columns: pd.DataFrame) -> PanelOLS:
            return PanelOLS(
                y,
                columns,
                weights=weights,
                entity_effects=True,
                time_effects=True,
                check_rank=False,
            )

        # Its least squares takes a column that is tiny beside another for zero.
        means = x.groupby(level=0).transform("mean")
        units = (x - means).std()
        # And one that moves little beside its level for a unit effect.
        levels = means * (means.abs().max() > _STILL * units)
        fitted = model((x - levels) / units).fit(
            cov_type="clustered",
            clusters=clusters.to_frame(),
            auto_df=False,
            count_effects=False,
            group_debias=True,
        )
        result = object.__new__(cls)
        vars(result).update(vars(fitted), model=model(x))
        # Period effects cost degrees of freedom. Unit effects, which clusters nest, do not.
        free = len(x) - x.shape[1]
        result._correction = free / (free - x.index.get_level_values(1).nunique())
        result._units, result._clusters = units, clusters.nunique()
        result._moved = (levels @ result.params).to_numpy()[:, None]
        return result
