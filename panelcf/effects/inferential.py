"""The statsmodels vocabulary for a labelled set of estimates."""

from __future__ import annotations

import re
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelcf._text import listed, plain
from panelcf._types import Floats
from panelcf.effects.labelled import Labelled
from panelcf.errors import PanelError
from panelcf.options import Options
from panelcf.output.printable import Printable, render
from panelcf.output.sheet import Sheet

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults


class Inferential(Printable):
    """Estimates with a joint covariance. Without standard errors, those members hold NaN."""

    #: Tests refer to the normal distribution.
    use_t = False

    def __init__(self, labelled: Labelled) -> None:
        self._labelled, self._index, self._estimates = labelled, labelled.index, labelled.estimates

    @abstractmethod
    def _sheet(self, alpha: float | None = None) -> Sheet: ...

    def summary(self, *, alpha: float | None = None) -> Summary:
        """Return the regression table, with intervals at ``alpha``; the fit's by default."""
        return render(self._sheet(alpha))

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, index=self._index, name=name, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._estimates.values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._estimates.spread.se, "se")

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.bse).rename("z")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values, whatever the interval method."""
        return self._series(self._labelled.pvalues, "pvalue")

    def conf_int(self, alpha: float | None = None, *, simultaneous: bool = False) -> pd.DataFrame:
        """Return confidence intervals, with the lower end in column 0 and the upper in column 1.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level; the fit's by default.
        simultaneous : bool
            Whether to give a sup-t band, which covers all the estimates at once. It is symmetric
            whatever the fit's ``ci_method``.
        """
        return self._labelled.interval(alpha, simultaneous)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates."""
        return pd.DataFrame(self._estimates.spread.cov, index=self._index, columns=self._index)

    def to_frame(self, *, alpha: float | None = None) -> pd.DataFrame:
        """Return the columns estimate, se, pvalue, ci_low, ci_high and count.

        ``alpha`` is as in `conf_int`.
        """
        return self._labelled.frame(alpha)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions one at a time.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            As in statsmodels: ``"x1 = x2"``, a matrix ``R`` or a pair ``(R, q)``. In text, labels
            that are not plain names go in backticks, as in ``"`2` - `1` = 0"`` for event times.
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, target = self._restrictions(r_matrix)
        values, root = self._contrasts(matrix)
        se = np.linalg.norm(root, axis=0)
        statistic = (values - target) / se
        return ContrastResults(effect=values, statistic=statistic, sd=se, distribution="norm")

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> ContrastResults:
        """Test linear restrictions jointly, against a chi-squared distribution.

        ``r_matrix`` is as in `t_test`. With ``scalar=False`` the statistic is a 1 x 1 array.
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, target = self._restrictions(r_matrix)
        values, root = self._contrasts(matrix)
        statistic = quadratic_form(values - target, root)
        if statistic is None:
            raise PanelError(
                f"These {len(matrix)} restrictions have a singular covariance: some repeat others, "
                "or there are too few clusters or draws to test so many. Test fewer."
            )
        return ContrastResults(
            statistic=statistic if scalar else np.array([[statistic]]),
            df_denom=len(matrix),
            distribution="chi2",
            dist_args=(len(matrix),),
        )

    def _restrictions(self, spec: Any) -> tuple[Floats, Floats]:
        from formulaic.utils.constraints import LinearConstraints

        names = [plain(label) for label in self._index]
        if isinstance(spec, pd.DataFrame | pd.Series):
            spec = spec.to_numpy()
        if isinstance(spec, list) and spec and all(isinstance(one, str) for one in spec):
            spec = ",".join(spec)
        if isinstance(spec, str):  # formulaic reads "= -" as one unknown operator
            spec = re.sub(r"(`[^`]*`)|([=,])\s*(?=[-+])", lambda m: m[1] or f"{m[2]} 0 ", spec)
        try:
            parsed = LinearConstraints.from_spec(spec, variable_names=names)
        except Exception as error:
            raise PanelError(
                f"Cannot read the restriction {spec!r} ({str(error).splitlines()[0]}). The "
                f"estimates are {listed(names, 8)}; put one that is not a plain word in backticks."
            ) from None
        matrix = np.asarray(parsed.constraint_matrix, dtype=float)
        if not matrix.any(axis=1).all():
            raise PanelError(
                f"The restriction {spec!r} involves no estimate. Put labels that are numbers in "
                'backticks, as in "`1` = `2`".'
            )
        return matrix, np.asarray(parsed.constraint_values, dtype=float)

    def _contrasts(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return the combinations, and a root of their covariance."""
        require_se(self._labelled.options, "A test")
        used = np.flatnonzero(matrix.any(axis=0))
        root = self._estimates.spread.root[:, used]
        if (lacking := np.isnan(root).any(axis=0)).any():
            raise PanelError(
                f"The estimates {listed(self._index[used[lacking]])} have no standard error, as "
                'each rests on one cluster. Leave them out, or fit with vartype="parametric".'
            )
        return matrix[:, used] @ self._estimates.values[used], root @ matrix[:, used].T


def require_se(options: Options, what: str) -> None:
    """Refuse work that needs standard errors on a fit without them."""
    if options.variance.vartype is None:
        raise PanelError(f"{what} needs standard errors. Fit again without se=False.")


def quadratic_form(values: Floats, root: Floats, least: float = 1e-6) -> float | None:
    """Return ``v' (Z'Z)^-1 v``, or None if the covariance ``Z'Z`` is singular."""
    se = np.linalg.norm(root, axis=0)
    if len(root) < len(se) or not (se > 0).all():
        return None
    _, sizes, turn = np.linalg.svd(root / se, full_matrices=False)
    if sizes[-1] < least:
        return None
    return float(((turn @ (values / se) / sizes) ** 2).sum())
