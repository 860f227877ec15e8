"""Standard errors, intervals and tests of linear restrictions, as statsmodels names them."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelcf._utils.arguments import bool_like
from panelcf._utils.arrays import Floats
from panelcf._utils.text import listed, plain
from panelcf.effects.estimates import EstimateOptions, LabelledEstimates
from panelcf.errors import InferenceWarning, PanelError, warn
from panelcf.tables.printable import Printable, render
from panelcf.tables.summary_table import SummaryTable

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults


class InferenceMixin(Printable):
    """Estimates with a joint covariance. Without standard errors, those members hold NaN."""

    def __init__(self, labelled: LabelledEstimates) -> None:
        self._labelled, self._index, self._estimates = labelled, labelled.index, labelled.estimates
        self.use_t = labelled.options.variance.use_t
        """Whether tests and intervals use t distributions rather than the normal distribution."""

    @abstractmethod
    def _summary_table(self, alpha: float | None = None) -> SummaryTable: ...

    def summary(self, *, alpha: float | None = None) -> Summary:
        """Summarise the estimates in a regression table.

        Parameters
        ----------
        alpha : float, optional
            The significance level of the intervals. The default is the fit's ``alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            The table and its notes. Print it, or export it with ``as_text``, ``as_latex``,
            ``as_html`` or ``as_csv``.
        """
        return render(self._summary_table(alpha))

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, index=self._index, name=name, copy=True)

    @property
    def params(self) -> pd.Series:
        """The point estimates."""
        return self._series(self._estimates.values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates."""
        return self._series(self._estimates.distribution.se, "se")

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each estimate's t test; infinite with ``use_t=False``."""
        return self._series(self._estimates.distribution.df, "df")

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics. Those of a Poisson fit's proportional effects are formed in logs."""
        return self._series(self._labelled.tvalues, "t" if self.use_t else "z")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`. They do not depend on ``ci_method``."""
        return self._series(self._labelled.pvalues, "pvalue")

    def conf_int(self, alpha: float | None = None, *, simultaneous: bool = False) -> pd.DataFrame:
        """Compute confidence intervals for the estimates.

        Parameters
        ----------
        alpha : float, optional
            The significance level of the intervals. The default is the fit's ``alpha``.
        simultaneous : bool, default False
            Whether to give a simultaneous (sup-t) band, which covers all the estimates at once. It
            is symmetric whatever the fit's ``ci_method``.

        Returns
        -------
        DataFrame
            One row per estimate, with the lower limit in column 0 and the upper in column 1.
        """
        return self._labelled.interval(alpha, simultaneous)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates.

        Returns
        -------
        DataFrame
            A square matrix, labelled like `params`.
        """
        return pd.DataFrame(
            self._estimates.distribution.cov, index=self._index, columns=self._index
        )

    def to_frame(self, *, alpha: float | None = None) -> pd.DataFrame:
        """Return the estimates and their inference as a DataFrame.

        Parameters
        ----------
        alpha : float, optional
            The significance level of the intervals. The default is the fit's ``alpha``.

        Returns
        -------
        DataFrame
            One row per estimate, with the columns ``estimate``, ``se``, ``pvalue``, ``ci_low``,
            ``ci_high`` and ``count``, the number of observations.
        """
        return self._labelled.frame(alpha)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear restrictions one at a time, each with its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, dict, array, Series, DataFrame or (array, array)
            The restrictions ``R @ params = q``, as in statsmodels: text such as ``"x1 = x2"`` or
            ``"x1 = x2 = 0"``, a matrix ``R``, or a pair ``(R, q)`` in which None stands for zeros.
            A Series, or the columns of a DataFrame, are matched by label. In text, put labels that
            are numbers, such as event times, in backticks.
        use_t : bool, optional
            False uses the normal distribution. The default is the fit's ``use_t``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The ``effect``, ``sd``, ``statistic`` and ``pvalue`` of each restriction.

        Examples
        --------
        Is the effect in the second treated year the same as in the first?

        >>> import panelcf
        >>> data = panelcf.datasets.load("castle")
        >>> res = panelcf.fect("l_homicide ~ post", data, ["sid", "year"])
        >>> test = res.dynamic().t_test("`2` - `1` = 0")
        >>> round(test.effect.item(), 3)
        -0.01
        """
        from panelcf.effects.contrasts import TTest

        matrix, target = self._restrictions(r_matrix)
        used, distribution = matrix.any(axis=0), self._estimates.distribution
        values = matrix[:, used] @ self._estimates.values[used]
        se = np.linalg.norm(distribution.contrast_root(matrix), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = self._departures(matrix, target) / se
        in_logs = (np.count_nonzero(matrix, axis=1) == 1) & self._estimates.in_logs
        # Each such row is a multiple of one proportional effect, whose least value is -1.
        least = np.where(in_logs, -matrix.sum(axis=1), np.nan)
        if not self._resolve_use_t("use_t", use_t):
            return TTest(least, effect=values, statistic=statistic, sd=se, distribution="norm")
        df = np.array([distribution.contrast_df(row) for row in matrix])
        return TTest(
            least, effect=values, t=statistic, sd=se, df_denom=df if df[1:].size else df[0]
        )

    def wald_test(
        self, r_matrix: Any, *, scalar: bool = True, use_f: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions jointly. Redundant restrictions are not counted.

        Parameters
        ----------
        r_matrix : str, dict, array, Series, DataFrame or (array, array)
            The restrictions, as in `t_test`.
        scalar : bool, default True
            Whether the statistic is a number. If False it is a 1 x 1 array.
        use_f : bool, optional
            True gives Hotelling's F statistic, which allows for the degrees of freedom of the
            covariance matrix. False gives a chi-squared statistic. The default is the fit's
            ``use_t``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The ``statistic``, its degrees of freedom and the ``pvalue``.
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, target = self._restrictions(r_matrix)
        small_sample = self._resolve_use_t("use_f", use_f)
        distribution = (
            self._estimates.distribution if small_sample else self._estimates.distribution.exact()
        )
        test = distribution.joint(matrix, self._departures(matrix, target))
        if test is None:
            raise PanelError(
                f"These {len(matrix)} restrictions have a singular covariance: some contradict "
                "others, or there are too few clusters or replications to test so many. "
                "Test fewer restrictions."
            )
        statistic = test.fvalue if small_sample else test.distance
        shaped = statistic if scalar else np.array([[statistic]])
        if not small_sample:
            chi2 = {"distribution": "chi2", "dist_args": (test.q,)}
            return ContrastResults(statistic=shaped, df_denom=test.q, **chi2)
        if test.q > max(test.df, 1):
            warn(
                f"The covariance has {test.df:.1f} degrees of freedom for {test.q} restrictions, "
                "so this test has almost no power. Test fewer restrictions.",
                InferenceWarning,
            )
        return ContrastResults(F=shaped, df_num=test.q, df_denom=test.df_denom)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear restrictions jointly, as `wald_test` does, always with an F statistic.

        Parameters
        ----------
        r_matrix : str, dict, array, Series, DataFrame or (array, array)
            The restrictions, as in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The ``fvalue``, ``df_num``, ``df_denom`` and ``pvalue``. If the fit has ``use_t=False``,
            ``df_denom`` is infinite.
        """
        from statsmodels.stats.contrast import ContrastResults

        test = self.wald_test(r_matrix)
        if self.use_t:
            return test
        q = int(test.df_denom)
        result = ContrastResults(F=test.statistic / q, df_num=q, df_denom=np.inf)
        result.pvalue = test.pvalue
        return result

    def _departures(self, matrix: Floats, target: Floats) -> Floats:
        """Return how far each restriction is from holding, on the scale of the distribution.

        One on a single estimate is tested on the scale of that estimate's own interval.
        """
        estimates, used = self._estimates, matrix.any(axis=0)
        departures: Floats = matrix[:, used] @ estimates.values[used] - target
        for at in np.flatnonzero((np.count_nonzero(matrix, axis=1) == 1) & estimates.in_logs):
            (column,) = np.flatnonzero(matrix[at])
            gaps = estimates.values - estimates.to_delta_scale(target[at] / matrix[at, column])
            departures[at] = matrix[at, column] * gaps[column]
        return departures

    def _resolve_use_t(self, name: str, given: bool | None) -> bool:
        """Read a test's ``use_t`` or ``use_f``; None stands for the fit's ``use_t``."""
        if given is not None and bool_like(name, given) and not self.use_t:
            raise PanelError(
                f"{name}=True needs degrees of freedom. Fit again without use_t=False."
            )
        return self.use_t if given is None else bool(given)

    def _restrictions(self, spec: Any) -> tuple[Floats, Floats]:
        matrix, target = _parse_restrictions(spec, self._index)
        require_se(self._labelled.options, "A test")
        if (lacking := matrix.any(axis=0) & np.isnan(self._estimates.distribution.se)).any():
            raise PanelError(
                f"The estimates {listed(self._index[lacking])} have no standard error, as "
                f"{self._labelled.why_no_se(lacking)}. Leave them out."
                + self._labelled.advice_without_se(lacking)
            )
        return matrix, target


def require_se(options: EstimateOptions, what: str) -> None:
    """Refuse work that needs standard errors on a fit without them."""
    if not options.variance.enabled:
        raise PanelError(f"{what} needs standard errors. Fit again without se=False.")


def quadratic_form(values: Floats, root: Floats, tolerance: float = 1e-6) -> float | None:
    """Return the Wald statistic ``v' (Z'Z)^-1 v``, where ``root`` is ``Z``.

    The result is None if the covariance ``Z'Z`` is singular: if ``Z``, with its columns scaled to
    unit length, has a singular value below ``tolerance``.
    """
    se = np.linalg.norm(root, axis=0)
    if len(root) < len(se) or not (se > 0).all():
        return None
    _, singular_values, rotation = np.linalg.svd(root / se, full_matrices=False)
    if singular_values[-1] < tolerance:
        return None
    return float(((rotation @ (values / se) / singular_values) ** 2).sum())


def _parse_restrictions(spec: Any, index: pd.Index) -> tuple[Floats, Floats]:
    """Return ``R`` and ``q`` of the restrictions ``R @ estimates = q``."""
    from patsy import DesignInfo, PatsyError

    names = [plain(label) for label in index]
    try:
        given = _align_contrast(spec, names)
        if isinstance(given, Mapping):
            given = [f"{_key_as_text(key, names)} = {value}" for key, value in given.items()]
        if isinstance(given, list) and given and all(isinstance(one, str) for one in given):
            given = ",".join(given)
        # Each estimate is known by a token, and in text also by its label unless that is a number.
        known = {_token(at): at for at in range(len(names))}
        if isinstance(given, str):
            given = re.sub(r"`([^`]*)`", lambda m: f" {_token(_position(m[1], names))} ", given)
            bare = (name for name in names if name and name in given and not _is_number(name))
            known |= {name: names.index(name) for name in bare if names.count(name) == 1}
        parsed = DesignInfo(list(known)).linear_constraint(given)
    except (PatsyError, ValueError, TypeError) as error:
        raise PanelError(
            f"Cannot read the restriction {spec!r} ({str(error).splitlines()[0]}). The "
            f"estimates are {listed(names, 8)}; put one that is not a plain word in backticks."
        ) from None
    matrix, target = np.zeros((len(parsed.coefs), len(names))), np.array(parsed.constants, float)
    np.add.at(matrix.T, list(known.values()), parsed.coefs.T)
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise PanelError("The restrictions contain a missing or infinite number.")
    if not matrix.any(axis=1).all():
        raise PanelError(
            f"The restriction {spec!r} involves no estimate. Put labels that are numbers in "
            'backticks, as in "`1` = `2`".'
        )
    return matrix, target.ravel()


def _is_number(name: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", name, re.IGNORECASE) is not None


def _token(position: int) -> str:
    """Return a name for an estimate that patsy can parse and that no label will equal."""
    return f"estimate\N{NUMERO SIGN}{position}_"


def _position(name: str, names: list[str]) -> int:
    if (count := names.count(name)) != 1:
        raise ValueError(f'{count or "no"} estimates have the label "{name}"')
    return names.index(name)


def _key_as_text(key: object, names: list[str]) -> str:
    """Turn a dict's key into text: a label, a position (if no label is a number) or a formula."""
    if isinstance(key, str) and key not in names:
        return key
    if isinstance(key, int | np.integer) and not any(map(_is_number, names)):
        return _token(int(key))
    return _token(_position(plain(key), names))


def _align_contrast(spec: Any, names: list[str]) -> Any:
    """Put the columns of a pandas contrast in the estimates' order; absent labels weigh nothing."""
    if isinstance(spec, tuple) and len(spec) == 2 and spec[1] is None:
        return _align_contrast(spec[0], names)
    if isinstance(spec, tuple) and len(spec) == 2 and np.ndim(spec[0]):
        matrix, target = spec
        if isinstance(matrix, pd.DataFrame) and isinstance(target, pd.Series):
            rows = matrix.index
            if rows.is_unique and len(rows) == len(target) and rows.isin(target.index).all():
                target = target[rows]
        matrix = np.atleast_2d(_align_contrast(matrix, names))
        return matrix, np.full(len(matrix), target) if np.ndim(target) == 0 else np.asarray(target)
    if not isinstance(spec, pd.Series | pd.DataFrame):
        return list(spec) if isinstance(spec, tuple) else spec
    frame = spec.to_frame().T if isinstance(spec, pd.Series) else spec
    labels = [plain(label) for label in frame.columns]
    unlabelled = frame.columns.equals(pd.RangeIndex(len(names))) and set(labels) != set(names)
    if labels == names or unlabelled:
        return frame.to_numpy(float)
    if len(set(labels)) < len(labels):
        raise ValueError("it repeats a label")
    matrix = np.zeros((len(frame), len(names)))
    matrix[:, [_position(label, names) for label in labels]] = frame.to_numpy(float)
    return matrix
