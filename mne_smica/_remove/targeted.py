"""Running the estimators of the excluded sources in turn."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mne import pick_info
from mne.utils import logger

from mne_smica._core.blocks import Span
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.filters.beats import Beats, estimate_beats, find_beats, sharpened
from mne_smica._core.filters.canvas import Canvas
from mne_smica._core.filters.carriers import estimate_lines
from mne_smica._core.filters.events import remove_events
from mne_smica._core.filters.jumps import remove_jumps
from mne_smica._core.filters.local import Layout, estimate_local
from mne_smica._core.filters.subtraction import Estimate, subtract
from mne_smica._core.linalg import Array, diagonal, orthonormal
from mne_smica._core.rank import onto_range
from mne_smica._core.traits import Traits, traits
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import (
    channel_types,
    good_channels,
    without_compensators,
)
from mne_smica._recording.electrodes import smooth_fields
from mne_smica._recording.joins import joins
from mne_smica._recording.levels import BRAIN, Levels, spans_around
from mne_smica._recording.pass_band import pass_band
from mne_smica._recording.reading import as_slice, channel_samples
from mne_smica._recording.samples import clean_stretches
from mne_smica._recording.stimuli import stimuli
from mne_smica._remove.choice import assign
from mne_smica._remove.record import Removal

_SAME_LINE = 0.6  # Hz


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
        self._joins = joins(inst)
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

        def possible(values: Array) -> Array:
            if not fit.null.size:
                return values
            return onto_range(values, fit.model.lost / scale, fit.null)

        def write(start: int, values: Array) -> None:
            self.removal.add(kind, start, values)
            epoch, first = divmod(start, samples.shape[-1])
            target = samples if samples.ndim == 2 else samples[epoch]
            target[rows, first : first + values.shape[1]] -= values * scale

        return Canvas(
            read=read,
            write=write,
            spans=self._usual if spans is None else spans,
            usual=self._usual,
            sfreq=self.info["sfreq"],
            n_channels=len(scale),
            n_times=self._stretches.spans[-1][1],
            joins=self._joins,
            types=channel_types(self.info),
            possible=possible,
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
        sfreq = self.info["sfreq"]
        if repaired.any():
            remove_jumps(self.canvas("sensors", self._stretches.spans), repaired)
            if self.removal.power:
                self._find_bursts()
        sources = dict(zip(rows, self.sources(rows).astype(np.float32), strict=True))
        facts = {k: traits(sources[k][None], self._usual, sfreq)[0] for k in rows}
        # A short epoch holds too little of each beat, and of the pause before it.
        is_long = self._stretches.usual_length >= 2.5 * sfreq
        beats = self._beats(facts.values(), ecg) if rows and is_long else None
        having = assign(facts, labels, chosen, beats)

        self._lines([*(f for k in having["lines"] for f in facts[k].lines), *lines])
        for k in having["beats"]:
            canvas, found = self.canvas("beats"), beats or facts[k].beats
            subtract(canvas, estimate_beats(canvas, self.maps[:, k], sources[k], found))
        if events := having["events"]:
            self._events(events, np.array([sources[k] for k in events], float))
        if steady := having["always"]:
            whole = Estimate.of(self.maps[:, steady], self.sources(steady))
            subtract(self.canvas("always"), whole)
        fast = np.array([sources[k] for k in sorted(having["muscle"])])
        del sources
        self._local(having["muscle"], fast, repaired)

    def _lines(self, lines: list[float]) -> None:
        done: list[float] = []
        for line in lines:
            if all(abs(line - other) > _SAME_LINE for other in done):
                done.append(line)
        canvas = self.canvas("lines", self._stretches.spans)
        subtract(canvas, estimate_lines(canvas, done))

    def _events(self, rows: list[int], sources: Array) -> None:
        high_pass = pass_band(self.info, self._stretches)[0]
        found = remove_events(
            self.canvas("events"),
            self.maps[:, rows],
            sources,
            high_pass,
            stimuli(self.inst),
        )
        if not found.all():
            logger.info("    Not all of these components have events in these data")

    def _local(self, rows: list[int], sources: Array, repaired: Array) -> None:
        kinds = ["muscle"] * bool(rows) + ["sensors"] * bool(repaired.any())
        if kinds:
            muscle = np.isin(np.arange(self.fit.n_components), rows)
            canvas = self.canvas("+".join(kinds), self._mendable)
            layout = self.layout(repaired)
            subtract(canvas, estimate_local(canvas, layout, muscle, sources))
