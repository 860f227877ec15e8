"""Event studies from any source, and single estimates, on one axis."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from panelcf import plots
from panelcf._utils.arguments import bool_like
from panelcf._utils.text import listed, quoted, words
from panelcf.effects import charts
from panelcf.effects.estimates import Bins, LabelledEstimates, origin_like
from panelcf.effects.external_studies import read_study
from panelcf.errors import PanelError
from panelcf.plots.chart import HEIGHT, MAX_SERIES, WIDTH, Chart, PeriodRange, select_event_times
from panelcf.tables.external import ExternalEstimates

_DEFAULT_ALPHA = 0.05
# The anchor, whether the effects are cumulative, and their scale.
_Kind = tuple[str, bool, str]
_USUAL_KIND: _Kind = ("onset", False, "level")


@dataclass(frozen=True, eq=False)
class _Series:
    """One entry of the legend: an event study, or if ``static`` a single estimate.

    ``kind`` and ``bins`` are None where they are not known, and ``own`` is panelcf's event study.
    """

    frame: pd.DataFrame
    outcome: str
    alpha: float
    kind: _Kind | None = None
    bins: Bins | None = None
    static: bool = False
    own: LabelledEstimates | None = None


def overlay_chart(
    estimates: Mapping[Any, LabelledEstimates | ExternalEstimates],
    periods: PeriodRange,
    simultaneous: bool,
    origin: object = 1,
    trim: bool = False,
) -> Chart:
    """Chart several event studies side by side.

    Without ``periods``, ``trim`` leaves out the tails that every study observes thinly.
    """
    origin, simultaneous = origin_like(origin), bool_like("simultaneous", simultaneous)
    if len(set(map(words, estimates))) < len(estimates):
        raise PanelError(
            f"Two of the labels {listed(estimates, 20)} are identical when printed. Rename one."
        )
    ours = [one for one in estimates.values() if isinstance(one, LabelledEstimates)]
    alpha = ours[0].options.variance.alpha if ours else _DEFAULT_ALPHA
    treatments = {one.metadata.names.treatment for one in ours}
    series = {
        words(name): _own_series(name, one, origin)
        if isinstance(one, LabelledEstimates)
        else _external_series(name, one, origin, alpha, treatments)
        for name, one in estimates.items()
    }
    studies = {name: one for name, one in series.items() if not one.static}
    if not studies:
        raise PanelError(
            "These are all single estimates, and overlay needs an event study to draw them on. "
            "Add a result of fect() or did(), or put them in a table with compare()."
        )
    if any(one.alpha != alpha for one in series.values()):
        raise PanelError("These fits have different alpha, so their intervals are not comparable.")
    (anchor, cumulative, scale), bins = _shared_axis(list(series.values()))
    if periods is None and trim:
        firsts, lasts = zip(*map(_default_window, studies.values()), strict=True)
        periods = min(firsts), max(lasts)
    parts = [_shown(name, one, periods, simultaneous) for name, one in studies.items()]
    frame = pd.concat([part.rename_axis(anchor) for part in parts], keys=pd.Index(list(studies)))
    times = frame.index.get_level_values(-1)
    static = {name: one.frame.iloc[0] for name, one in series.items() if one.static}
    if static and times.max() < origin:
        raise PanelError(
            f"{listed(static)} is drawn across the treated periods, and none is shown. Widen "
            f"periods to reach {origin}."
        )
    anticipation = min((one.options.anticipation for one in ours), default=0) * (anchor == "onset")
    draw = partial(
        plots.estimates.marked,
        draw=partial(plots.estimates.overlay, static=static, origin=origin),
        early=times[(times >= origin - anticipation) & (times < origin)],
        bins=bins,
    )
    outcomes = {one.outcome for one in series.values()} - {""}
    enlarged = len(studies) > MAX_SERIES
    return Chart(
        frame,
        draw,
        x=f"Period relative to {anchor}",
        y=charts.effect_label(min(outcomes), cumulative, scale) if len(outcomes) == 1 else "Effect",
        label_suffix=charts.interval_label(frame, alpha),
        height=HEIGHT * (1.2 if enlarged else 1),
        width=WIDTH * (1.5 if enlarged else 1),
    )


def _own_series(name: object, effects: LabelledEstimates, origin: int) -> _Series:
    metadata, alpha = effects.metadata, effects.options.variance.alpha
    outcome = metadata.names.outcome
    kind = metadata.anchor or "onset", metadata.cumulative, metadata.scale
    if metadata.anchor is None and len(effects.index) == 1 and not metadata.projected:
        return _Series(effects.frame(), outcome, alpha, kind, static=True)
    if metadata.anchor is None or effects.index.nlevels > 1:
        raise PanelError(
            f"{quoted(name)} must be a fitted result, an event study without groups from "
            "res.dynamic(), or a single average from res.effects()."
        )
    study = effects.with_origin(origin)
    return _Series(study.frame(), outcome, alpha, kind, study.metadata.bins, own=study)


def _external_series(
    name: object, external: ExternalEstimates, origin: int, alpha: float, treatments: set[str]
) -> _Series:
    study = None if external.treatment is not None else read_study(name, external, origin)
    source = external if study is None else study.source
    frame = source.frame.assign(count=0)
    frame[["ci_low", "ci_high"]] = source.interval(alpha).to_numpy(float)
    if study is None:
        frame = frame.loc[[_treatment_term(name, external, treatments)]]
        return _Series(frame, external.outcome, alpha, _USUAL_KIND, static=True)
    frame = study.numbered(frame, origin)
    if (record := study.record) is None:
        return _Series(frame, external.outcome, alpha)
    bins = study.bins(origin)
    return _Series(frame, external.outcome, record["alpha"], tuple(record["kind"]), bins)


def _treatment_term(name: object, external: ExternalEstimates, treatments: set[str]) -> Any:
    """Choose the coefficient of a regression that has no event study."""
    if external.treatment is not None:
        return external.treatment
    terms = [term for term in external.frame.index if term not in ("Intercept", "const")]
    named = terms if len(terms) == 1 else [term for term in terms if term in treatments]
    if len(named) != 1:
        raise PanelError(
            f"Neither event times nor the treatment can be read from the terms of {quoted(name)} "
            f"({listed(terms, 6)}). Make event time a factor that is negative before treatment, "
            "as in i(rel, ref=-1) or C(rel, Treatment(-1)). Or pass a DataFrame of "
            '"estimate" and "se", by event time or with one row.'
        )
    return named[0]


def _shared_axis(series: list[_Series]) -> tuple[_Kind, Bins]:
    """Return what the axes show. A study from elsewhere is taken to show the same."""
    kinds = {one.kind for one in series if one.kind is not None} or {_USUAL_KIND}
    bins = {one.bins for one in series if one.bins is not None} or {(None, None)}
    (first, last), studies = next(iter(bins)), [one.frame for one in series if not one.static]
    beyond = any(
        (first is not None and study.index.min() < first)
        or (last is not None and study.index.max() > last)
        for study in studies
    )
    if len(kinds) > 1 or len(bins) > 1 or beyond:
        raise PanelError(
            "These event studies do not share an axis: they must all have the same anchor, scale "
            "and bins, and all be cumulative or none. Give each as res.dynamic(...), with the same "
            'options; a Poisson fit\'s default scale is "proportional".'
        )
    return kinds.pop(), (first, last)


def _default_window(study: _Series) -> tuple[int, int]:
    if study.own is None:
        return int(study.frame.index.min()), int(study.frame.index.max())
    return charts.observed_window(study.own)


def _shown(name: str, study: _Series, periods: PeriodRange, simultaneous: bool) -> pd.DataFrame:
    if study.own is not None:
        return charts.estimates_frame(charts.event_window(study.own, periods), simultaneous)
    if simultaneous:
        raise PanelError(
            "A simultaneous band needs the joint distribution of the estimates, which panelcf "
            f"does not have for {quoted(name)}. Leave out simultaneous, or that study."
        )
    return study.frame[select_event_times(study.frame.index, periods)]
