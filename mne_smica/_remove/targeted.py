"""Running the estimators in turn, on what was classified and on what was asked for."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mne import pick_info
from mne.utils import logger

from mne_smica._core.blocks import Span, pieces
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.filters.beats import Beats, estimate_beats, find_beats, sharpened
from mne_smica._core.filters.canvas import Canvas
from mne_smica._core.filters.carriers import estimate_lines
from mne_smica._core.filters.events import remove_events
from mne_smica._core.filters.jumps import remove_jumps
from mne_smica._core.filters.local import Layout, estimate_local
from mne_smica._core.filters.subtraction import Estimate, subtract
from mne_smica._core.filters.trials import Trials
from mne_smica._core.linalg import Array, diagonal, orthonormal
from mne_smica._core.rank import onto_range
from mne_smica._core.traits import Traits, traits
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import (
    channel_types,
    good_channels,
    without_compensators,
)
from mne_smica._recording.clock import window
from mne_smica._recording.electrodes import smooth_fields
from mne_smica._recording.joins import joins
from mne_smica._recording.levels import BRAIN, Levels, spans_around
from mne_smica._recording.pass_band import pass_band
from mne_smica._recording.reading import as_slice, channel_samples
from mne_smica._recording.samples import clean_stretches
from mne_smica._recording.stimuli import stimuli
from mne_smica._remove.choice import assign
from mne_smica._remove.record import Removal

#: Removes one kind. It gets the remover, its components that go, and those that stay.
Step = Callable[["Remover", list[int], list[int]], None]
_MIXED = 0.4  # of a type's directions: if SSS has taken more, no noise is one sensor's
_BEAT_AND_PAUSE = 2.5  # seconds: a shorter epoch holds too little of each beat
# Lines and beats go first, as they are known best, and would disturb the other filters.
_FIRST = ("line", "ecg")


class Options(NamedTuple):
    """The options of a removal that is not linear."""

    labels: dict[str, Any]
    chosen: dict[int, str]
    targeted: bool
    repair: bool | Array  #: for all channels, or for each
    #: By label: what removes a kind, its components that go, and those that stay.
    judged: dict[str, tuple[Step, list[int], list[int]]]
    ecg: list[str] | None = None  #: None takes the channels of that type
    spared: Sequence[int] = ()  #: components that a repair must leave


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
        self._stretches, self._joins = clean_stretches(inst, picks), joins(inst)
        #: The last estimator removes these components' muscle and these sensors' noise.
        self.muscles: list[int] = []
        self.repaired = np.zeros(len(picks), bool)
        # This reads every sample, so it fails before the first write and not halfway.
        self._find_bursts()

    def _find_bursts(self) -> None:
        levels = Levels.of(self._stretches, self.info.get_channel_types())
        self._usual = spans_around(self._stretches.spans, levels.bursts())
        self._mendable = spans_around(self._stretches.spans, levels.bursts(True))

    @cached_property
    def _pass_band(self) -> tuple[float, float]:
        return pass_band(self.info, self._stretches)

    @property
    def high_pass(self) -> float:
        """The lower edge of the data's pass band, in Hz."""
        return self._pass_band[0]

    @property
    def is_short(self) -> bool:
        """Whether the data come in pieces that hold hardly more than a heartbeat."""
        return bool(self._stretches.usual_length < _BEAT_AND_PAUSE * self.info["sfreq"])

    @cached_property
    def stimuli(self) -> list[Trials]:
        """The trials of each stimulus."""
        return stimuli(self.inst)

    def canvas(self, kind: str, spans: list[Span] | None = None) -> Canvas:
        """Return the data, with whatever is subtracted recorded under this name.

        Huge bursts are left out by default: an estimator would smear them over all
        channels of its map, and over the seconds around them.
        """
        samples, scale, fit = samples_of(self.inst), self._scale, self.fit
        rows = as_slice(self.picks)

        def read(start: int, stop: int) -> Array:
            return np.asarray(window(samples, (start, stop))[rows] * (1 / scale))

        def possible(values: Array) -> Array:
            if not fit.null.size:
                return values
            return onto_range(values, fit.model.lost / scale, fit.null)

        def write(start: int, values: Array) -> None:
            self.removal.add(kind, start, values)
            window(samples, (start, start + values.shape[1]))[rows] -= values * scale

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

    def sources(self, rows: Sequence[int]) -> Array:
        """Return the linear estimate of some sources, from the data as they now are."""
        if not rows:
            return np.zeros((0, 1))
        bank = self.fit.filter(self.estimator, np.array(rows))
        return self.canvas("").filtered(
            replace(bank, matrices=bank.matrices * self._scale.T)
        )

    def traits(self, index: int) -> Traits:
        """Measure one source, in the data as they now are."""
        return traits(self.sources([index]), self._usual, self.info["sfreq"])[0]

    def remove_lines(self, lines: Iterable[float]) -> None:
        """Remove what stands above the spectrum at some frequencies."""
        canvas = self.canvas("lines", self._stretches.spans)
        if (estimate := estimate_lines(canvas, list(lines))) is not None:
            subtract(canvas, estimate)
            self._find_bursts()  # huge mains may have hidden them

    def _repairable(self, wanted: bool | Array) -> Array:
        """Flag those of the wanted sensors that still have noise of their own."""
        types = channel_types(self.info)
        mixed = (orthonormal(self.fit.null) ** 2).sum(axis=1)
        flags = np.array([mixed[types == kind].mean() < _MIXED for kind in types])
        if (wanted & ~flags).any():
            logger.info("    Sensors that SSS or the like has mixed are not repaired")
        return np.asarray(flags & wanted & np.isin(types, BRAIN))

    def _beats(self, facts: Iterable[Traits], ecg: list[str] | None) -> Beats | None:
        """Return the beats of a sound ECG channel, or else of the best source."""
        sfreq, spans = self.info["sfreq"], self._usual
        if self.is_short:
            return None
        for name in good_channels(self.inst.info, "ecg") if ecg is None else ecg:
            course = np.nan_to_num(channel_samples(self.inst, name), posinf=0, neginf=0)
            beats = find_beats(sharpened(course, spans, sfreq), spans, sfreq)
            if beats.is_heart:
                return beats
        hearts = [fact.beats for fact in facts if fact.beats.is_heart]
        return max(hearts, key=lambda found: found.likeness, default=None)

    def run(self, rows: list[int], options: Options) -> None:
        """Remove the classified kinds and some sources, and repair sensors."""
        self.repaired = self._repairable(options.repair)
        if self.repaired.any():
            with self._hidden(options.spared):
                remove_jumps(
                    self.canvas("sensors", self._stretches.spans), self.repaired
                )
            if self.removal.power:
                self._find_bursts()
        judged = {k for _, going, _ in options.judged.values() for k in going}
        facts = {k: self.traits(k) for k in rows if k not in judged}
        beats = self._beats(facts.values(), options.ecg) if facts else None
        asked = assign(facts, options.labels, options.chosen, beats)
        self.remove_lines(f for k in asked["lines"] for f in facts[k].lines)
        for label in dict.fromkeys([*_FIRST, *options.judged]):
            if label in options.judged:
                step, going, staying = options.judged[label]
                step(self, going, staying)
        for k in asked["beats"]:
            canvas, source = self.canvas("beats"), self.sources([k])[0]
            found = beats or facts[k].beats
            subtract(canvas, estimate_beats(canvas, self.maps[:, k], source, found))
        if sparse := asked["events"]:
            canvas, maps = self.canvas("events"), self.maps[:, sparse]
            courses = self.sources(sparse)
            if not remove_events(
                canvas, maps, courses, self.high_pass, self.stimuli
            ).all():
                logger.info("    Not all of these components have events in these data")
        if steady := asked["always"]:
            whole = Estimate.of(self.maps[:, steady], self.sources(steady))
            subtract(self.canvas("always"), whole)
        with self._hidden(options.spared):
            self._local(asked["muscle"])

    @contextmanager
    def _hidden(self, rows: Sequence[int]) -> Iterator[None]:
        """Take some sources out of the data for a while."""
        sources, patterns = self.sources(rows), self.fit.patterns[:, rows]

        def add(sign: int) -> None:
            for span in pieces(self._usual, len(self.picks)) if rows else ():
                part = window(samples_of(self.inst), span)
                part[self.picks] += sign * patterns @ sources[:, slice(*span)]

        add(-1)
        yield
        add(1)

    def _local(self, asked: list[int]) -> None:
        """Remove muscle and the sensors' noise, with one model for both."""
        rows, repaired = (
            sorted({*asked, *self.muscles}),
            self._repairable(self.repaired),
        )
        if not (kinds := ["muscle"] * bool(rows) + ["sensors"] * bool(repaired.any())):
            return
        model, every = self.fit.model, np.arange(self.fit.n_components)
        layout = Layout(
            self.maps,
            model.edges,
            diagonal(model.source_cov),
            model.noise_power / self._scale.T**2,
            model.lost / self._scale,
            channel_types(self.info),
            smooth_fields(self.info),
            repaired,
            min(
                self._pass_band[1], model.edges[-1] if model.edges[-1] > 45 else np.inf
            ),
        )
        canvas = self.canvas("+".join(kinds), self._mendable)
        flags = np.isin(every, rows), np.isin(every, asked)
        subtract(canvas, estimate_local(canvas, layout, *flags, self.sources(rows)))
