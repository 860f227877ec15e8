"""Estimates with their labels, as `Effects` and a fit's ``params`` hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import pandas as pd

from panelcf._utils.arguments import bool_like, float_like
from panelcf._utils.arrays import Bools, Floats, Ints
from panelcf._utils.text import plain
from panelcf.data.panel import Names
from panelcf.errors import PanelError
from panelcf.fitting.fit import Estimates
from panelcf.inference.base import VarianceOptions
from panelcf.tables.formats import format_df, format_number, format_pvalue
from panelcf.tables.summary_table import Block

_CI_METHOD_LABELS = {"bc": "bias-corrected", "bca": "BCa"}
#: Binned endpoints: the event times that pool all earlier ones and all later ones.
Bins = tuple[int | None, int | None]
#: The key in ``DataFrame.attrs`` under which an event study's frame describes itself.
FRAME_RECORD = "panelcf"

# A summary shows the event times this near to onset, if they have this share of the largest count.
_MAX_EVENT_TIME, _MIN_COUNT_SHARE = 10, 0.3


def origin_like(origin: object, name: str = "origin") -> int:
    """Return ``origin``, the number of the first treated period, if it is 0 or 1."""
    if isinstance(origin, Integral) and not isinstance(origin, bool) and int(origin) in (0, 1):
        return int(origin)
    raise PanelError(
        f"{name} is the number of the first treated period, and must be 0 or 1; got {origin!r}."
    )


def renumber(time: Any, *, old: int = 1, new: int = 1) -> Any:
    """Move an event time, or an array of them, from one origin to another. None stays None.

    The panel and the estimators always number the first treated period 1.
    """
    return None if time is None else time + (new - old)


def renumber_bins(bins: Bins, *, old: int = 1, new: int = 1) -> Bins:
    """Move binned endpoints from one origin to another."""
    return renumber(bins[0], old=old, new=new), renumber(bins[1], old=old, new=new)


class EstimateOptions(Protocol):
    """Those of a model's options on which its intervals, tables and plots depend."""

    @property
    def variance(self) -> VarianceOptions: ...

    @property
    def seed(self) -> int: ...

    @property
    def anticipation(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Curve:
    """A projection on one variable, for plotting.

    ``terms`` is the design matrix at the values ``x``, and ``means`` the mean effect in bins of
    that variable.
    """

    x: pd.Index
    terms: Floats
    means: pd.Series


@dataclass(frozen=True)
class Metadata:
    """What a table or a plot needs to know about a set of estimates.

    ``anchor`` is "onset" or "exit" if the last level of the index is event time, and ``origin`` is
    then the number of the first period after it, in the index and in ``bins``. ``projected`` says
    that the estimates are regression coefficients. ``untreated`` has the first and last event time,
    always numbered from 1, whose estimates are residuals; if ``held_out``, out-of-sample ones.
    """

    title: str
    names: Names
    anchor: str | None = None
    cumulative: bool = False
    scale: str = "level"
    notes: tuple[str, ...] = ()
    bins: Bins = (None, None)
    projected: bool = False
    curve: Curve | None = None
    origin: int = 1
    untreated: tuple[float, float] | None = None
    held_out: bool = False

    def is_untreated(self, times: Ints) -> Bools:
        """Mark the event times, numbered from ``origin``, whose estimates are residuals."""
        first, last = self.untreated or (np.inf, -np.inf)
        times = renumber(times, old=self.origin)
        return np.asarray((times >= first) & (times <= last))

    @property
    def numbering(self) -> str:
        """Which period an event study numbers first, in words that follow "period"."""
        status = "treated" if self.anchor == "onset" else "untreated"
        return f"{self.origin} is the first {status} period"


@dataclass(frozen=True, eq=False)
class LabelledEstimates:
    """One estimate for each label. ``alpha=None`` stands for the fit's level."""

    index: pd.Index
    estimates: Estimates
    options: EstimateOptions
    metadata: Metadata

    @property
    def count(self) -> pd.Series:
        return pd.Series(self.estimates.count, self.index, name="count", copy=True)

    @property
    def tvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimates.from_zero / self.estimates.distribution.se

    @property
    def pvalues(self) -> Floats:
        return self.estimates.distribution.pvalues(self.estimates.from_zero)

    def interval(self, alpha: float | None = None, simultaneous: bool = False) -> pd.DataFrame:
        """Return the pointwise confidence intervals, or the simultaneous (sup-t) band."""
        variance, estimates = self.options.variance, self.estimates
        alpha = variance.alpha if alpha is None else float_like("alpha", alpha, 0, 1)
        if bool_like("simultaneous", simultaneous):
            ends = estimates.distribution.band(
                estimates.values, alpha, self.options.seed, variance.band_draws
            )
        else:
            ends = estimates.distribution.interval(estimates.values, alpha, variance.ci_method)
        return pd.DataFrame(estimates.from_delta_scale(ends.T).T, index=self.index)

    def frame(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the estimates with their standard errors, tests, intervals and counts."""
        ends, estimates = self.interval(alpha).to_numpy(), self.estimates
        columns = {
            "estimate": estimates.values,
            "se": estimates.distribution.se,
            "pvalue": self.pvalues,
        }
        frame = pd.DataFrame(columns, index=self.index, copy=True)
        frame = frame.assign(ci_low=ends[:, 0], ci_high=ends[:, 1], count=estimates.count.copy())
        if (metadata := self.metadata).anchor is not None and self.index.nlevels == 1:
            # For `overlay`. The times and estimates show whether the frame has since been changed.
            frame.attrs[FRAME_RECORD] = {
                "origin": metadata.origin,
                "kind": [metadata.anchor, metadata.cumulative, metadata.scale],
                "bins": list(metadata.bins),
                "alpha": alpha or self.options.variance.alpha,
                "times": self.index.tolist(),
                "estimates": estimates.values.tolist(),
            }
        return frame

    def with_origin(self, origin: object) -> "LabelledEstimates":
        """Return an event study with its first period numbered ``origin``.

        The title and the notes stay as they were written.
        """
        index, old, new = self.index, self.metadata.origin, origin_like(origin)
        if isinstance(index, pd.MultiIndex):
            times = renumber(index.levels[-1], old=old, new=new)
            index = index.set_levels(times, level=-1)
        else:
            index = renumber(index, old=old, new=new)
        bins = renumber_bins(self.metadata.bins, old=old, new=new)
        return replace(self, index=index, metadata=replace(self.metadata, origin=new, bins=bins))

    def rows(self, alpha: float | None = None) -> pd.DataFrame:
        """Return `frame` with the degrees of freedom and the t statistics, for a table."""
        return self.frame(alpha).assign(df=self.estimates.distribution.df, t=self.tvalues)

    def why_no_se(self, which: Bools) -> str:
        """Say why these estimates have no standard error, in words that follow "as"."""
        noiseless, without_log = self.estimates.noiseless[which], self.estimates.without_log[which]
        causes = ["depends on a single cluster"] * (not (noiseless | without_log).all())
        causes += ["has a total of zero"] * bool(without_log.any())
        causes += ["shows no sampling variation"] * bool(noiseless.any())
        return f"each {' or '.join(causes)}"

    def advice_without_se(self, which: Bools) -> str:
        """Name the variance that would give these estimates a standard error, if there is one."""
        one_treated = (self.estimates.clusters.count[which] < 2).any()
        if one_treated and self.options.variance.parametric_available:
            return ' With one treated unit, vartype="parametric" gives a standard error.'
        return ""

    def take(self, which: Ints | Bools) -> "LabelledEstimates":
        """Return some of the estimates, by position."""
        metadata = replace(self.metadata, curve=None)
        return LabelledEstimates(
            self.index[which], self.estimates.take(which), self.options, metadata
        )

    def block(self, alpha: float | None = None) -> Block:
        """Lay out every estimate as a regression table."""
        index = self.index
        keys = [key if index.nlevels > 1 else (key,) for key in index]
        if self.metadata.anchor is not None:
            keys = [(*key[:-1], event_time_label(key[-1], self.metadata.bins)) for key in keys]
        labels = [", ".join(map(plain, key)) for key in keys]
        index_title = ", ".join(str(name) for name in index.names if name is not None)
        return estimate_block(index_title, labels, self.rows(alpha), self.options, alpha)


def event_time_label(time: int, bins: Bins) -> str:
    """Write an event time, with a sign if it pools the earlier or the later ones."""
    return f"{'<=' * int(time == bins[0])}{'>=' * int(time == bins[1])}{time}"


def estimate_block(
    index_title: str,
    labels: Sequence[str],
    frame: pd.DataFrame,
    options: EstimateOptions,
    alpha: float | None = None,
) -> Block:
    """Lay out ``LabelledEstimates.rows`` as a regression table."""
    alpha, use_t, rows = alpha or options.variance.alpha, options.variance.use_t, []
    for label, (estimate, se, pvalue, low, high, count, df, t) in zip(
        labels, frame.to_numpy(), strict=True
    ):
        ends = [format_number(low, se), format_number(high, se)]
        test = [
            f"{t:z.2f}" if se > 0 else ".",
            *[format_df(df)] * use_t,
            format_pvalue(pvalue),
        ]
        cells = [format_number(se, se), *test, *ends] if options.variance.enabled else []
        rows.append([label, format_number(estimate, se), *cells, f"{count:,.0f}" if count else ""])
    test = ["t", "df", "P>|t|"] if use_t else ["z", "P>|z|"]
    inference = ["std err", *test, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Block(
        [index_title, "coef", *(inference if options.variance.enabled else []), "obs"], rows
    )


def event_time_block(study: LabelledEstimates, alpha: float | None) -> tuple[Block | None, str]:
    """Lay out an event study's well-observed periods for a summary, and say what they are."""
    times, count = study.index.to_numpy(), study.estimates.count
    shown = (times > -_MAX_EVENT_TIME) & (times <= _MAX_EVENT_TIME)
    shown &= count >= _MIN_COUNT_SHARE * count.max()
    if not shown.any():
        return None, ""
    labels, rows = list(map(str, times[shown])), study.rows(alpha)[shown]
    rest = f"; res.dynamic() gives all {len(times)}" if not shown.all() else ""
    block = estimate_block("Event time", labels, rows, study.options, alpha)
    return block, f"Event time 1 is the first treated period{rest}."


def proportional_legend(options: EstimateOptions) -> str:
    """Say what the proportional effects of a Poisson fit are."""
    return "A proportional effect is the observed total over the imputed total, minus one." + (
        " Its tests and intervals are formed on the log scale." * options.variance.enabled
    )


def inference_header(options: EstimateOptions, names: Names) -> dict[str, str]:
    """Return the summary's header rows that say how the standard errors were computed."""
    variance = options.variance
    if not variance.enabled:
        return {"Std. errors": "none"}
    header = {"Std. errors": variance.kind.summary_label, "Clustered by": str(names.cluster)}
    if variance.kind.random:
        header["Draws"] = f"{variance.nboots:,} (seed {options.seed})"
        labels = _CI_METHOD_LABELS | {"normal": "t" if variance.use_t else "normal"}
        header["Intervals"] = labels.get(variance.ci_method, variance.ci_method)
    return header


def variable_header(names: Names) -> dict[str, str]:
    """Return the summary's header rows that name the outcome and the treatment."""
    return {"Dep. variable": names.outcome, "Treatment": names.treatment}
