"""Choosing an estimator for each excluded source, and running them in turn."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mne import BaseEpochs, Evoked, pick_info
from mne.io import BaseRaw
from mne.utils import logger, warn

from mne_smica._core.checks import check_choice
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.filters.beats import Beats, find_beats, remove_beats, sharpened
from mne_smica._core.filters.canvas import Canvas
from mne_smica._core.filters.carriers import remove_line
from mne_smica._core.filters.events import remove_events
from mne_smica._core.filters.jumps import remove_jumps
from mne_smica._core.filters.local import Layout, remove_local
from mne_smica._core.linalg import Array, diagonal, orthonormal
from mne_smica._core.rank import onto_range
from mne_smica._core.spectra.covariances import Span
from mne_smica._core.traits import LOWEST_RATE, Traits, traits
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import (
    channel_types,
    good_channels,
    without_compensators,
)
from mne_smica._recording.electrodes import smooth_fields
from mne_smica._recording.levels import BRAIN, Levels, spans_around
from mne_smica._recording.pass_band import pass_band
from mne_smica._recording.reading import as_slice, channel_samples
from mne_smica._recording.samples import clean_stretches
from mne_smica._recording.stimuli import stimuli
from mne_smica._remove.record import Removal

TARGETED = ("events", "beats", "muscle", "lines", "always")
# MNE's labels, and those of find_artifacts, say what a source was excluded for.
_BY_LABEL = {"line": "lines", "eog": "events", "ecg": "beats", "muscle": "muscle"}


def check_targeted(inst: Any, targeted: Any, repair: Any) -> None:
    """Refuse data and options for which there is no targeted removal."""
    if not isinstance(targeted, bool | np.bool_ | dict) or not isinstance(
        repair, bool | np.bool_
    ):
        raise TypeError(
            "targeted must be a bool or a dict such as {0: 'events'}, and repair a "
            f"bool, got {targeted!r} and {repair!r}."
        )
    for name in targeted.values() if isinstance(targeted, dict) else ():
        check_choice("Each value of targeted", name, TARGETED)
    if not (repair or targeted or targeted == {}):
        return
    if isinstance(inst, Evoked):
        raise ValueError(
            "targeted and repair need single trials, and an Evoked has none. Clean the "
            "Raw or the Epochs before averaging, or use plain apply."
        )
    if isinstance(inst, BaseRaw | BaseEpochs) and (
        inst.info["sfreq"] < LOWEST_RATE or len(inst.times) < 0.25 * inst.info["sfreq"]
    ):
        raise ValueError(
            f"targeted and repair need a rate of {LOWEST_RATE} Hz and stretches of "
            f"0.25 s, got {len(inst.times)} samples at {inst.info['sfreq']:g} "
            "Hz. Use plain apply."
        )


class Remover:
    """Cleans one preloaded Raw or Epochs in place, and records what it took."""

    def __init__(
        self, fit: Decomposition, inst: Any, picks: Array, estimator: str
    ) -> None:
        self.fit, self.inst, self.picks, self.estimator = fit, inst, picks, estimator
        self.info = pick_info(without_compensators(inst.info), picks)
        self.removal = Removal.of(inst, picks)
        self._scale = fit.model.scale[:, None]
        self.maps = fit.patterns / self._scale
        self._stretches = clean_stretches(inst, picks)
        # This reads every sample, so it fails before the first write and not halfway.
        self._find_bursts()

    def _find_bursts(self) -> None:
        levels = Levels.of(self._stretches, self.info.get_channel_types())
        self._usual = spans_around(self._stretches.spans, levels.bursts())
        self._mendable = spans_around(self._stretches.spans, levels.bursts(True))

    def canvas(self, kind: str, spans: list[Span] | None = None) -> Canvas:
        """Return the data, with whatever is subtracted recorded under this name.

        Huge bursts are left out by default: an estimator would smear them over all
        channels of its map, and over the seconds around them.
        """
        samples, scale, fit = samples_of(self.inst), self._scale, self.fit
        rows = as_slice(self.picks)

        def read(start: int, stop: int) -> Array:
            epoch, first = divmod(start, samples.shape[-1])
            source = samples if samples.ndim == 2 else samples[epoch]
            return np.asarray(source[rows, first : first + stop - start] / scale)

        def subtract(start: int, values: Array) -> None:
            if fit.null.size:  # an average reference stays one
                values = onto_range(values, fit.model.lost / scale, fit.null)
            self.removal.add(kind, start, values)
            epoch, first = divmod(start, samples.shape[-1])
            target = samples if samples.ndim == 2 else samples[epoch]
            target[rows, first : first + values.shape[1]] -= values * scale

        spans = self._usual if spans is None else spans
        end = self._stretches.spans[-1][1]
        return Canvas(
            read, subtract, spans, self._usual, self.info["sfreq"], len(scale), end
        )

    def sources(self, rows: list[int]) -> Array:
        """Return the linear estimate of some sources, from the data as they now are."""
        if not rows:
            return np.zeros((0, 1))
        bank = self.fit.filter(self.estimator, np.array(rows))
        return self.canvas("").filtered(
            replace(bank, matrices=bank.matrices * self._scale.T)
        )

    def layout(self, repaired: Array) -> Layout:
        """Return what the local model needs."""
        model = self.fit.model
        return Layout(
            self.maps,
            model.edges,
            diagonal(model.source_cov),
            model.noise_power / self._scale.T**2,
            model.lost / self._scale,
            channel_types(self.info),
            smooth_fields(self.info),
            repaired,
        )

    def repairable(self, wanted: bool | Array) -> Array:
        """Flag those of the wanted sensors that still have noise of their own."""
        types, mixed = (
            channel_types(self.info),
            (orthonormal(self.fit.null) ** 2).sum(axis=1),
        )
        flags = np.array([mixed[types == kind].mean() < 0.4 for kind in types])
        if (wanted & ~flags).any():
            logger.info("    Sensors that SSS or the like has mixed are not repaired")
        return np.asarray(flags & wanted & np.isin(types, BRAIN))

    def _beats(self, facts: Iterable[Traits], ecg: list[str] | None) -> Beats | None:
        """Return the beats of a sound ECG channel, or else of the best source."""
        sfreq, spans = self.info["sfreq"], self._usual
        for name in good_channels(self.inst.info, "ecg") if ecg is None else ecg:
            course = np.nan_to_num(channel_samples(self.inst, name), posinf=0, neginf=0)
            if (
                beats := find_beats(sharpened(course, spans, sfreq), spans, sfreq)
            ).is_heart:
                return beats
        hearts = [fact.beats for fact in facts if fact.beats.is_heart]
        return max(hearts, key=lambda found: found.likeness, default=None)

    def run(
        self,
        rows: list[int],
        labels: dict[str, Any],
        chosen: dict[int, str],
        repaired: Array,
        ecg: list[str] | None,
        lines: Sequence[float],
    ) -> None:
        """Remove some sources and further lines, and repair the flagged sensors."""
        canvas, sfreq = self.canvas, self.info["sfreq"]
        if repaired.any():
            remove_jumps(canvas("sensors", self._stretches.spans), repaired)
            if self.removal.power:
                self._find_bursts()
        sources = dict(zip(rows, self.sources(rows).astype(np.float32), strict=True))
        facts = {k: traits(sources[k][None], self._usual, sfreq)[0] for k in rows}
        # A short epoch holds too little of each beat, and of the pause before it.
        is_long = self._stretches.usual_length >= 2.5 * sfreq
        beats = self._beats(facts.values(), ecg) if rows and is_long else None
        having: dict[str, list[int]] = {name: [] for name in TARGETED}
        for k in rows:
            ways = _ways(k, facts[k], labels, chosen, beats)
            logger.info(f"    Component {k}: removed as {' and '.join(ways)}")
            for way in ways:
                having[way].append(k)

        done: list[float] = []
        for line in [
            *(line for k in having["lines"] for line in facts[k].lines),
            *lines,
        ]:
            if all(abs(line - other) > 0.6 for other in done):
                remove_line(canvas("lines"), line)
                done.append(line)
        for k in having["beats"]:
            remove_beats(
                canvas("beats"), self.maps[:, k], sources[k], beats or facts[k].beats
            )
        if events := having["events"]:
            first = np.array([sources[k] for k in events], float)
            if not remove_events(
                canvas("events"),
                self.maps[:, events],
                first,
                pass_band(self.info, self._stretches)[0],
                stimuli(self.inst),
            ).all():
                logger.info("    Not all of these components have events in these data")
        if steady := having["always"]:
            canvas("always").remove(self.maps[:, steady], self.sources(steady))
        muscle = np.isin(np.arange(self.fit.n_components), having["muscle"])
        if muscle.any() or repaired.any():
            name = "+".join(
                ["muscle"] * bool(muscle.any()) + ["sensors"] * bool(repaired.any())
            )
            fast = np.array([sources[k] for k in sorted(having["muscle"])])
            del sources
            remove_local(
                canvas(name, self._mendable), self.layout(repaired), muscle, fast
            )


def _ways(
    index: int,
    fact: Traits,
    labels: dict[str, Any],
    chosen: dict[int, str],
    beats: Beats | None,
) -> list[str]:
    """Return the estimators for one source: the user's, its labels', or its own."""
    possible = {
        "lines": bool(fact.lines),
        "beats": beats is not None or (index in chosen and len(fact.beats.samples) > 0),
    }
    if index not in chosen:
        labelled = [
            way for label, way in _BY_LABEL.items() if index in labels.get(label, ())
        ]
        is_heart = "beats" in labelled or fact.estimator == "beats"
        own = (
            "always"
            if is_heart and (beats is None or "beats" in labelled)
            else fact.estimator
        )
        return [way for way in labelled if possible.get(way, True)] or [own]
    if possible.get(chosen[index], True):
        return [chosen[index]]
    warn(f"Component {index} has no {chosen[index]}, so it is removed as 'always'.")
    return ["always"]
