"""Blinks and eye movements: events whose field comes from the eyes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mne_smica._core import eye_events
from mne_smica._core.eye_events import Events, Slow, distances
from mne_smica._core.filters.events import FEWEST_ALIKE
from mne_smica._core.filters.eye_maps import EyeEvents, locked_means, remove_eyes
from mne_smica._core.filters.spikes import without_spikes
from mne_smica._core.foci import find_foci
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import locked
from mne_smica._find.evidence import Evidence, Finding
from mne_smica._find.eye_views import View, eye_views
from mne_smica._kinds.kind import Found, Kind, Measure, locked_size
from mne_smica._remove.targeted import Remover

# Deviations of the background that rule out chance, where the field cannot.
_BEYOND_CHANCE = 5.0
_FOREIGN = 4.0  # deviations, above which an event with another field is kept clear of
_NOISIER = 1.7  # times what a model leaves of the mean of all events, it may of a few
_AROUND = 0.25  # seconds on each side of its peak that a blink takes
_SAME = 0.15  # seconds from a step to the sharp wave that a filter makes of it
_ONE_WAY = 0.7  # the most that the mean sign of steps may be
_TYPICAL_WIDTH = 0.25  # seconds: of a blink, at most. The waves of sleep are wider
_REBOUND = 0.75  # a spike or a wave returns about as far or as fast as it went
_SMALLEST = 0.15  # of a person's large blinks: a wave far under them is something else
_FEWEST_CLOSURES = 5  # steps up or down, which are larger than sideways ones
_FEWEST = 2  # like events: one alone may be anything
_HELD = 0.03  # of the events' field, the least that makes a component their companion
_OWN = 0.12  # of its power around the events, the least that is locked to them


class _Judged(NamedTuple):
    """Events that one view accepts, and the large ones that it does not."""

    events: Events
    words: str
    doubtful: Events
    doubt: str
    foreign: Events  #: those of the doubtful whose field is another
    conclusive: bool


class _Way(NamedTuple):
    """One way in which the eyes move, and how it is told."""

    courses: str  #: the field of a view that holds those in which to look
    find: Callable[..., Events]
    looked_at: float  #: deviations of the background, above which an event is looked at
    fewest: int  #: like events: one alone may be anything, and a step's map needs more
    #: What a model leaves of a step over that of a blink, which is larger.
    lenience: float


_BLINKS = _Way("upward", eye_events.find_blinks, 3, _FEWEST, 1)
_UPWARD = _Way("upward", eye_events.find_saccades, 3.5, _FEWEST_CLOSURES, 1)
_SIDEWAYS = _Way("sideways", eye_events.find_saccades, 3.5, FEWEST_ALIKE, 2.5)


def _judge(slow: Slow, view: View, course: Array, way: _Way, blinks: Array) -> _Judged:
    """Test the mean field of each event's likes, and then that of all which pass."""
    least = way.looked_at if view.conclusive else _BEYOND_CHANCE
    found = way.find(course, slow.spans, slow.sfreq, least)
    maps = eye_events.event_fields(
        view.data, course, found.samples, slow.spans, slow.sfreq
    )
    like, weights = eye_events.like_events(maps)
    scores = view.score(np.einsum("pkj,kj->pk", maps[:, like], weights))
    allowed = (1 - view.needed) * way.lenience**view.is_a_fit
    sure = scores >= 1 - allowed * _NOISIER**view.is_a_fit
    if way is not _BLINKS:
        sure &= found.rebounds < _REBOUND
        # The two sides of a blink are sudden too.
        sure &= distances(found.samples, blinks) > _AROUND * slow.sfreq
    elif view.conclusive:  # where the field is in doubt, a rhythm is no blink
        sure &= (scores >= 1 - allowed / _NOISIER) | (found.rebounds < _REBOUND)
    else:
        weights = weights * found.sizes[like] ** 2
        widths, rebounds = (np.average(x[like], 1, weights) for x in found[3:])
        sure &= (widths < _TYPICAL_WIDTH) & (rebounds < _REBOUND)
        if sure.sum() >= _FEWEST:
            sure &= found.sizes > _SMALLEST * np.sort(found.sizes[sure])[-_FEWEST]
    score = float(view.score(maps[:, sure].sum(axis=1, keepdims=True))[0])
    # Eyes that look one way have to look back. Lids may return too slowly to be seen.
    lids = way is _BLINKS or (way.courses == "upward" and view.conclusive)
    returns = lids or abs(found.signs[sure].sum()) <= _ONE_WAY * sure.sum()
    if score < 1 - allowed or sure.sum() < way.fewest or not returns:
        sure[:] = False
    large = ~sure & (found.sizes > _BEYOND_CHANCE)
    foreign = ~sure & (scores < 1 - allowed) & (found.sizes > _FOREIGN)
    doubt = float(np.median(scores[large])) if large.any() else 0
    why = (
        view.words.format(doubt)
        if doubt < view.needed
        else "their waveform is not that of blinks, and their field proves little"
    )
    return _Judged(
        found.where(sure),
        view.words.format(score),
        found.where(large),
        why,
        found.where(foreign),
        view.conclusive,
    )


def _either_sign(
    slow: Slow, view: View, course: Array, way: _Way, blinks: Array
) -> _Judged:
    """Judge a course, and for blinks its negative too, as some amplifiers invert.

    That is rare, and so it takes a conclusive field and more events.
    """
    judged = _judge(slow, view, course, way, blinks)
    if way is _BLINKS and view.conclusive:
        inverted = _judge(slow, view, -course, way, blinks)
        if len(inverted.events.samples) >= FEWEST_ALIKE:
            return max(judged, inverted, key=_weight)
    return judged


def _weight(judged: _Judged) -> float:
    return float(np.sum(judged.events.sizes**2))


def _spikes(slow: Slow, view: View, lids: Array, glances: Array) -> list[Array]:
    """Return the samples of each focus of the brain that could pass for the eyes.

    A focus that is mostly made of accepted events is the eyes' after all. Single spikes
    pass for glances, so those count only if the focus has the field of one too.
    """
    if view.imitates is None:
        return []
    found, glance = [], 1 - (1 - view.needed) * _SIDEWAYS.lenience
    for samples, sizes, field in find_foci(view.data, slow.spans, slow.sfreq):
        ocular = np.r_[lids, glances] if view.score(field[:, None]) > glance else lids
        signs = np.where(distances(samples, ocular) > _SAME * slow.sfreq, 1, -1)
        if signs @ sizes**2 > 0 and view.imitates(field):
            found.append(slow.at_full_rate(samples))
    return found


def _holders(
    evidence: Evidence, events: Events, kind: str, words: str
) -> list[Finding]:
    """Return the component that holds most of some events, and its companions."""
    if not events.samples.size:
        return []
    fit, excerpt = evidence.fit, evidence.excerpt
    inside, samples = excerpt.locate(events.samples)
    maps = fit.patterns / fit.model.scale[:, None]
    n = round(0.3 * excerpt.sfreq)
    if len(samples) >= _FEWEST:
        courses = excerpt.band(evidence.sources, 1, 10)
        means, errors = locked(
            courses, samples, excerpt.spans, n, n, events.signs[inside]
        )
    else:  # the excerpt has missed them
        means = np.linalg.pinv(maps) @ locked_means(evidence.canvas, events, n, n)[0]
        errors = np.zeros(len(means))
    power = means.var(axis=1)
    own = (power - errors).clip(0) / (power + (len(samples) - 1) * errors + 1e-300)
    held = np.sqrt((power - errors).clip(0)) * np.linalg.norm(maps, axis=0)
    main = held == held.max()
    # The brain responds to the eyes too, but less and further back.
    near = evidence.near_the_eyes[evidence.peaks]
    companion = (held > _HELD * held.max()) & (own > _OWN) & (power > 5 * errors) & near
    return [
        Finding(
            k,
            KIND.label,
            kind,
            float(own[k]),
            f"{own[k]:.0%} of its power around {len(events.samples)} {kind}s is locked "
            f"to them; {words}; {evidence.where(k)}",
        )
        for k in np.flatnonzero(main | companion).tolist()
    ]


def find(evidence: Evidence) -> Found:
    """Find the events of the eyes, and the components that hold them."""
    slow = Slow(evidence.canvas)
    views = eye_views(evidence, slow)

    def judge(way: _Way, blinks: Array) -> list[_Judged]:
        """Return the verdict on each course, those with the most to show first."""
        judged = [
            _either_sign(slow, view, course, way, blinks)
            for view in views
            for course in getattr(view, way.courses)
        ]
        return sorted(
            judged,
            key=lambda one: (one.conclusive and _weight(one) > 0, _weight(one)),
            reverse=True,
        )

    if not views:
        return Found()
    pulses = judge(_BLINKS, np.empty(0))
    if pulses[0].conclusive and pulses[0].events.samples.size:
        pulses = pulses[:1]
    blinks = eye_events.joined([one.events for one in pulses], slow.sfreq)
    # Two courses may give the same step opposite signs, so only one is taken.
    up, side = (judge(way, blinks.samples)[0] for way in (_UPWARD, _SIDEWAYS))
    lids = np.r_[blinks.samples, up.events.samples]
    apart = distances(pulses[0].doubtful.samples, np.r_[lids, side.events.samples])
    left = [
        f"{count} large waves near the eyes were left, as they may be the brain's: "
        f"{pulses[0].doubt}."
        for count in [(apart > 2 * _AROUND * slow.sfreq).sum()]
        if count >= _FEWEST
    ]
    events = EyeEvents(
        *(
            some._replace(samples=slow.at_full_rate(some.samples))
            for some in (blinks, up.events, side.events, side.foreign)
        )
    )
    findings = _holders(evidence, events.blinks, "blink", pulses[0].words)
    moves = _holders(evidence, events.sideways, "eye movement", side.words)
    if events.mostly_steps:
        moves += _holders(evidence, events.upward, "eye movement", up.words)
    findings += {finding.component: finding for finding in moves}.values()
    spikes = _spikes(slow, views[0], lids, side.events.samples)
    return Found(
        findings,
        partial(_remove, events, spikes, findings, evidence.near_the_eyes),
        partial(_measure, events),
        left,
    )


def _remove(
    events: EyeEvents,
    spikes: Sequence[Array],
    findings: Sequence[Finding],
    near: Array,
    remover: Remover,
    rows: list[int],
    kept: list[int],
) -> None:
    """Remove the events along their own maps, less those of components that stay."""
    going = {finding.kind for finding in findings if finding.component not in kept}
    none = events.blinks.where(slice(0))
    if ("eye movement" if events.mostly_steps else "blink") not in going:
        events = events._replace(blinks=none, upward=none)
    if "eye movement" not in going:
        events = events._replace(sideways=none)
    spared = remover.maps[:, kept] @ np.linalg.pinv(remover.maps)[kept]
    canvas = without_spikes(remover.canvas("events"), spikes)
    remove_eyes(canvas, events, near, spared, remover.high_pass, remover.stimuli)


def _measure(events: EyeEvents, evidence: Evidence, data: Array) -> list[Measure]:
    """Measure the mean blink, and how far the channels move with sideways steps."""
    excerpt, found = evidence.excerpt, []
    blinks = excerpt.locate(events.blinks.samples)[1]
    if len(blinks) >= _FEWEST:
        window = round(0.3 * excerpt.sfreq), round(0.5 * excerpt.sfreq)
        size = locked_size(excerpt, blinks, window, (1, 15))
        words = f"{len(events.blinks.samples)} blinks"
        found.append(Measure(KIND.label, "blink", words, size, blinks, window))
    inside, steps = excerpt.locate(events.sideways.samples)
    if len(steps) >= _FEWEST:
        signs, n = events.sideways.signs[inside], round(0.1 * excerpt.sfreq)

        def heights(data: Array) -> Array:
            means = locked(data, steps, excerpt.spans, n, n, signs)[0]
            moved = means[:, -n // 2 :].mean(axis=1) - means[:, : n // 2].mean(axis=1)
            return np.asarray(moved * evidence.outside)

        # Along the steps' own map, the brain's activity in a few of them counts less.
        along = heights(data) / (np.linalg.norm(heights(data)) + 1e-300)
        found.append(
            Measure(
                KIND.label,
                "eye movement",
                f"{len(events.sideways.samples)} eye movements",
                lambda data: float(abs(heights(data) @ along)),
                steps,
                (2 * n, 2 * n),
                signs,
            )
        )
    return found


KIND = Kind("eog", "ocular", "eye blink", find)
