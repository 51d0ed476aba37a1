"""Blinks and eye movements: the components that hold events with the eyes' field."""

from functools import partial
from itertools import chain, zip_longest

import numpy as np

from mne_smica._artifacts.evidence import Evidence, Finding
from mne_smica._artifacts.eyes.detection import (
    FEWEST_EVENTS,
    EyeEvents,
    Verdict,
    find_eye_events,
)
from mne_smica._artifacts.eyes.events import BLINK_BAND, mean_event
from mne_smica._artifacts.eyes.maps import event_map
from mne_smica._artifacts.eyes.transients import excess_speed
from mne_smica._artifacts.kind import Detection, Kind, Measure
from mne_smica._core.linalg import Array, unit_length
from mne_smica._signal.pulses import distances, locked

_WINDOW = 0.3  # seconds on each side of an event, which hold all of a blink
# An event has a second map, as the eyes turn while the lids move. Its component must
# hold this share of the first one's amplitude, or it is not worth the brain it costs.
_COMPANION_SIZE = 0.03
# At least this share of its power around the events must be locked to them. The
# brain's response to the eyes is a smaller part of any of its sources.
_COMPANION_SHARE = 0.12
# The eyes make no more maps than these: the lids move, and the eyes turn up, inwards
# and sideways. A blink may show the first three.
_MOST_MAPS = 4
# A component has the events' map if their cosine is above this, which is 11 degrees.
# A blend of the eyes and a frontal source of the brain is further off.
_SAME_MAP = 0.98
# A component with another map must have this share of its bursts' power within so many
# seconds of the eyes' events. By chance it would have a half at most.
_AT_EVENTS, _NEAR = 0.75, 0.5
_QUIET = 0.8  # seconds from a blink, beyond which its tail has died away


def _bursts_with(evidence: Evidence, index: int, found: EyeEvents) -> bool:
    """Tell whether a component bursts only as the eyes move."""
    excerpt = evidence.excerpt
    samples = np.concatenate([verdict.events.samples for verdict in found[:3]])
    away = distances(np.arange(excerpt.spans[-1][1]), excerpt.locate(samples)[1])
    bursts = excess_speed(evidence.sources[index], excerpt.spans, excerpt.sfreq)[0]
    return bool(bursts @ (away < _NEAR * excerpt.sfreq) >= _AT_EVENTS * bursts.sum())


def _holders(
    evidence: Evidence, found: EyeEvents, verdict: Verdict, kind: str
) -> list[Finding]:
    """Return the component that holds most of some events, and then its companions."""
    fit, excerpt, events = evidence.fit, evidence.excerpt, verdict.events
    if not verdict.weight:
        return []
    inside, samples = excerpt.locate(events.samples)
    maps, n = fit.patterns / fit.model.scale[:, None], round(_WINDOW * excerpt.sfreq)
    if len(samples) >= FEWEST_EVENTS:
        sources = excerpt.band(evidence.sources, 1, 10)
        means, errors = locked(
            sources, samples, excerpt.spans, n, n, events.signs[inside]
        )
    else:  # The excerpt has missed them.
        means = np.linalg.pinv(maps) @ mean_event(
            evidence.scaled, events, _WINDOW, *BLINK_BAND
        )
        errors = np.zeros(len(means))
    power = means.var(axis=1)
    shares = (power - errors).clip(0) / (power + (len(samples) - 1) * errors + 1e-300)
    sizes = np.sqrt((power - errors).clip(0)) * np.linalg.norm(maps, axis=0)
    is_companion = (sizes > _COMPANION_SIZE * sizes.max()) & (shares > _COMPANION_SHARE)
    is_companion &= (power > 5 * errors) & evidence.near_the_eyes[evidence.peaks]
    main, *others = np.argsort(-sizes).tolist()
    # All bursts of a marked component go, so it is not enough to hold a part of these.
    own = event_map(evidence.scaled, events, verdict is not found.blinks)
    cosines = evidence.cosines(own)
    holders = [
        k
        for k in (main, *(k for k in others if is_companion[k]))
        if cosines[k] > _SAME_MAP or _bursts_with(evidence, k, found)
    ]
    return [
        Finding(
            k,
            KIND.label,
            kind,
            float(shares[k]),
            f"{shares[k]:.0%} of its power around {len(events.samples)} {kind}s is "
            f"locked to them; {verdict.reason}; {evidence.where(k)}",
        )
        for k in holders
    ]


def find(evidence: Evidence) -> Detection:
    """Find the events of the eyes, and the components that hold them."""
    if (found := find_eye_events(evidence)) is None:
        return Detection()
    blinks = _holders(evidence, found, found.blinks, "blink")[: _MOST_MAPS - 1]
    moves = (found.sideways, found.upward)[: 1 + found.mostly_steps]
    ranks = zip_longest(*(_holders(evidence, found, v, "eye movement") for v in moves))
    marked, steps = {finding.component for finding in blinks}, {}
    for finding in filter(None, chain(*ranks)):
        if len(marked | {finding.component}) <= _MOST_MAPS:
            marked.add(finding.component)
            steps[finding.component] = finding
    n_doubtful = len(found.doubtful.samples)
    left = [
        f"{n_doubtful} large waves near the eyes were left, as they may be the "
        f"brain's: {found.blinks.doubt}."
    ] * (n_doubtful >= FEWEST_EVENTS)
    for holders, verdict, name in (
        (blinks, found.blinks, "blinks"),
        (steps, found.sideways, "eye movements"),
    ):
        if verdict.weight and not holders and not found.mostly_steps:
            left.append(
                f"{len(verdict.events.samples)} {name} were left, as no component "
                "holds them without other signals. Try more components."
            )
    return Detection([*blinks, *steps.values()], partial(_measure, found), left)


def _blink_measure(
    evidence: Evidence, blinks: Array, data: Array, words: str
) -> Measure:
    """Measure what single blinks have over the time between them.

    A mean blink would miss all that varies. A hole counts like a remainder.
    """
    excerpt = evidence.excerpt
    away = distances(np.arange(data.shape[1]), blinks) / excerpt.sfreq
    during, between = away < _WINDOW / 2, away >= min(_QUIET, np.quantile(away, 0.7))

    def powers(data: Array) -> tuple[Array, Array]:
        power = excerpt.band(data, *BLINK_BAND) ** 2
        # The median ignores other artifacts, and is this share of a Gaussian's power.
        return power[:, during].mean(axis=1), np.median(power[:, between], 1) / 0.455

    inside, rest = powers(data)
    # The channels that the blinks hardly reach would add only their own scatter.
    rows = (excess := (inside - rest) * evidence.outside) >= excess.max() / 4

    def size(data: Array) -> float:
        return float(np.sqrt(np.abs(np.subtract(*powers(data[rows])).sum())))

    window = round(0.3 * excerpt.sfreq), round(0.5 * excerpt.sfreq)
    return Measure(KIND.label, "blink", words, size, blinks, window)


def _step_measure(
    evidence: Evidence, steps: Array, signs: Array, data: Array, words: str
) -> Measure:
    """Measure how far the channels move with the mean sideways step."""
    n = round(0.1 * evidence.excerpt.sfreq)

    def heights(data: Array) -> Array:
        means = locked(data, steps, evidence.excerpt.spans, n, n, signs)[0]
        moved = means[:, -n // 2 :].mean(axis=1) - means[:, : n // 2].mean(axis=1)
        return np.asarray(moved * evidence.outside)

    # Along the steps' own map, the brain's activity in a few of them counts less.
    along = unit_length(heights(data))

    def size(data: Array) -> float:
        return float(abs(heights(data) @ along))

    return Measure(
        KIND.label, "eye movement", words, size, steps, (2 * n, 2 * n), signs
    )


def _measure(found: EyeEvents, evidence: Evidence, data: Array) -> list[Measure]:
    blinks, steps, measures = found.blinks.events, found.sideways.events, []
    samples = evidence.excerpt.locate(blinks.samples)[1]
    if len(samples) >= FEWEST_EVENTS:
        words = f"{len(blinks.samples)} blinks"
        measures.append(_blink_measure(evidence, samples, data, words))
    inside, samples = evidence.excerpt.locate(steps.samples)
    if len(samples) >= FEWEST_EVENTS:
        words = f"{len(steps.samples)} eye movements"
        measures.append(
            _step_measure(evidence, samples, steps.signs[inside], data, words)
        )
    return measures


KIND = Kind("eog", "ocular", "eye blink", find)
