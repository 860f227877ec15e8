"""Suit the standard errors to the design: which variance is used, and on which clusters."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelcf._utils.arrays import Ints
from panelcf._utils.text import counted
from panelcf.data.panel import Panel
from panelcf.errors import InferenceWarning, Note, PanelError
from panelcf.estimators.registry import METHODS
from panelcf.fitting.fit import Fit
from panelcf.formula.build import ModelData
from panelcf.inference.base import Variance, VarianceOptions
from panelcf.inference.clustering import cluster_dimensions
from panelcf.inference.donor_pool import ParametricUnavailable, choose_donors
from panelcf.inference.parametric_bootstrap import ParametricVariance
from panelcf.model_selection.rank_and_penalty import Selection
from panelcf.options import Options
from panelcf.sample.estimands import att_shares
from panelcf.sample.rules import Sample

#: With fewer treated units, a t interval from resampling is over half as wide again as it need be.
ENOUGH_TREATED = 5
# A group is too small with fewer untreated clusters than the first number. Where there are many
# groups to resample, it costs little to take whole those with fewer than the second.
_TINY, _SMALL, _MANY_GROUPS = 2.5, 5.0, 10


def check_variance(source: ModelData, kind: type[Variance], method: str) -> None:
    """Raise if this variance cannot serve the panel, before any work is done."""
    if source.not_nested_reason and len(source.panel.cell_clusters) > kind.unnested_dimensions:
        cure = (
            f' method="{method}" has no analytic variance, so cluster by the unit or by a column '
            "that nests units."
        ) * (not METHODS[method].estimator.has_influence_function)
        raise PanelError(
            f'{source.not_nested_reason}. Only vartype="analytic" allows both two-way clusters and '
            'clusters that units move between; "bjs" allows the latter. The other methods resample '
            "whole units." + cure
        )
    with _with_alternatives(source.panel):
        kind.check_panel(source.panel)


def preferred_variance(sample: Sample, asked: VarianceOptions) -> VarianceOptions:
    """Resolve ``vartype="auto"``, which prefers the parametric bootstrap for few treated units."""
    few = asked.automatic and _n_treated(sample) < ENOUGH_TREATED
    return replace(asked, kind=ParametricVariance) if few else asked


def fit_with_variance(
    sample: Sample, chosen: Selection, options: Options
) -> tuple[Fit, list[Note]]:
    """Return the fit with its standard errors, and what was decided about them."""

    def fit(sample: Sample, variance: VarianceOptions) -> Fit:
        using = replace(options, variance=replace(variance, automatic=False))
        return Fit(sample, chosen.method, chosen.estimator, chosen.solution, using)

    variance, notes = options.variance, []
    if (preferred := preferred_variance(sample, variance)) != variance:
        few = f"With {counted(_n_treated(sample), 'treated unit')}"
        try:
            preferred.kind.check_panel(sample.panel)
            made = fit(sample, preferred)
        except ParametricUnavailable as refusal:
            notes.append(
                Note(
                    f"{few}, placebo standard errors would be more reliable, but {refusal.reason}."
                )
            )
        else:
            text = (
                f"{few}, the standard errors come from placebos on {made.variance.n_donors:,} "
                f"never-treated units{' nearest in size' * sample.rules.log_link}, whose errors "
                "are assumed to be distributed like those of the treated."
            )
            return made, [] if sample.constant_controls else [Note(text)]
    elif variance.kind.from_clusters:
        variance = replace(variance, parametric_available=_has_donor_pool(sample, chosen))
    if variance.kind.from_clusters:
        for strata in sample.panel.strata:
            fixed = not variance.kind.merges_small_groups or bool(len(sample.panel.cell_clusters))
            sample, said = _keep_groups_whole(sample, strata, fixed)
            notes += said
    with _with_alternatives(sample.panel):
        return fit(sample, variance), notes


def _n_treated(sample: Sample) -> int:
    return int(np.count_nonzero(att_shares(sample).any(axis=1)))


def _has_donor_pool(sample: Sample, chosen: Selection) -> bool:
    try:
        ParametricVariance.check_panel(sample.panel)
        choose_donors(sample.problem, chosen.estimator, sample.panel.adoption < 0)
    except ParametricUnavailable:
        return False
    return not len(sample.panel.cell_clusters)


@contextmanager
def _with_alternatives(panel: Panel) -> Iterator[None]:
    """Add to a refusal of the parametric bootstrap what can serve this design instead."""
    try:
        yield
    except ParametricUnavailable as refusal:
        other = 'use vartype="bootstrap".'
        if len(np.unique(panel.cluster[(panel.observed & panel.treated).any(axis=1)])) < 2:
            other = (
                "fit with se=False and use res.permutation_test(), as the bootstrap gives no "
                "standard error with one treated cluster."
            )
        cure = f"{refusal.cure} Or {other}" if refusal.cure else other[0].upper() + other[1:]
        raise ParametricUnavailable(refusal.reason, cure) from None


def _keep_groups_whole(sample: Sample, strata: Ints, fixed: bool) -> tuple[Sample, list[Note]]:
    """Make one cluster of each group that has too few untreated clusters to resample.

    A lone control has no residual, and a draw without it loses the units that it stands for.
    Clusters that are ``fixed`` stay as they are, with a warning.
    """
    panel, shares = sample.panel, att_shares(sample)
    clustering = cluster_dimensions(panel)[0]
    fitted, treated = np.nonzero(sample.problem.weight), np.nonzero(shares)
    shape = strata.max() + 1, clustering.size
    held, wanted = (
        sparse.csr_array(
            (np.ones(len(unit)), (strata[unit, period], clustering.at(unit, period))), shape
        )
        for unit, period in (fitted, treated)
    )
    controls = np.maximum(np.diff(held.indptr), 1)[strata[treated]]
    links = (held + wanted)[np.unique(strata[treated])]
    # Each cluster is joined to the first of every group that it is in.
    firsts = np.repeat(links.indices[links.indptr[:-1]], np.diff(links.indptr))
    joined = sparse.csr_array((links.data, (firsts, links.indices)), (shape[1], shape[1]))
    group = connected_components(joined, directed=False)[1]

    at, weight = group[clustering.at(treated[0], treated[1])], shares[treated]
    present = np.unique(at)
    typical = np.bincount(at, weight)[present] / np.bincount(at, weight / controls)[present]
    small = present[typical < (_SMALL if len(present) >= _MANY_GROUPS else _TINY) - 1e-9]
    small = small[np.bincount(group)[small] > 1]
    if not len(small):
        return sample, []
    if len(present) == 1:
        several = np.count_nonzero(links.sum(axis=0) > wanted.sum(axis=0)) > 2 * _SMALL
        text = (
            'The groups after "|" have too few untreated clusters, and units move between them, so '
            "they cannot be resampled whole. The standard errors are unreliable; use larger groups."
        )
        return sample, [Note(text, InferenceWarning)] * bool(several)
    if fixed:
        text = (
            f'The effects after "|" leave {counted(len(small), "group")} with too few untreated '
            "clusters to estimate their error variance, so the standard errors are too small. "
            "Cluster by those groups."
        )
        return sample, [Note(text, InferenceWarning)]
    merged = np.where(np.isin(group, small), shape[1] + group, np.arange(shape[1]))[
        clustering.codes
    ]
    names = replace(panel.names, cluster=f"{panel.names.cluster}, or small group")
    text = (
        f'The effects after "|" leave {counted(len(small), "group")} with too few untreated '
        f"clusters to resample, so {'each' if small[1:].size else 'it'} counts as one cluster."
    )
    return replace(sample, panel=replace(panel, cluster=merged, names=names)), [Note(text)]
