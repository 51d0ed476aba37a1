"""The little of a recording that its report shows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mne_smica._artifacts.evidence import Evidence
from mne_smica._artifacts.kind import Measure
from mne_smica._core.linalg import Array
from mne_smica._core.spectra.lines import window_spectra
from mne_smica._recording.excerpt import Excerpt
from mne_smica._signal.pulses import locked

_SHOWN = 10  # seconds


@dataclass(frozen=True, eq=False)
class ExcerptView:
    """An excerpt of the fitted channels, in units of their type's size."""

    excerpt: Excerpt
    names: list[str]
    scale: Array
    before: Array

    @classmethod
    def of(cls, evidence: Evidence, inst: Any) -> "ExcerptView":
        """Keep the excerpt of the data as they are."""
        view = cls(
            evidence.excerpt,
            evidence.info.ch_names,
            evidence.fit.model.scale,
            np.empty(0),
        )
        return replace(view, before=view.read(inst))

    def read(self, inst: Any) -> Array:
        """Return the same excerpt of other data."""
        data = self.excerpt.channels(inst, self.names)
        data /= self.scale[:, None]
        return data.astype(np.float32)


class Average(NamedTuple):
    """What is locked to blinks, eye movements or heartbeats."""

    title: str
    times: Array
    before: Array  #: (p, n)
    after: Array
    sources: Array  #: (q, n)


@dataclass(frozen=True, eq=False)
class Pictures:
    """Short stretches, spectra and averages. Channels are in their own units."""

    sfreq: float
    onset: float  #: of the stretch, in seconds
    stretch: Array  #: before and after: (2, p, n)
    freqs: Array
    spectra: Array  #: before and after: (2, p, n_freqs)
    courses: list[tuple[float, Array]]  #: for each source, an onset and a stretch
    averages: dict[str, Average]  #: by kind

    @classmethod
    def of(
        cls, view: ExcerptView, after: Array, sources: Array, seen: Sequence[Measure]
    ) -> "Pictures":
        """Choose what to show."""
        excerpt, sfreq, scale = view.excerpt, view.excerpt.sfreq, view.scale[:, None]
        total = after.shape[1]
        size = min(round(_SHOWN * sfreq), total)
        onsets = np.arange(0, total - size + 1, size)

        def typical(power: list[float]) -> int:
            """Return a busy stretch. The very busiest is often a glitch."""
            return int(onsets[np.argsort(power)[len(power) * 4 // 5]])

        def seconds(at: int) -> float:
            piece = int(np.searchsorted(np.array(excerpt.spans)[:, 0], at, "right")) - 1
            return (excerpt.pieces[piece][0] + at - excerpt.spans[piece][0]) / sfreq

        n = min(round(2 * sfreq), int(np.median(np.diff(excerpt.spans))))
        starts = [
            a for first, last in excerpt.spans for a in range(first, last - n + 1, n)
        ]
        starts = starts[:: 1 + len(starts) // 60]

        def spectrum(data: Array) -> tuple[Array, Array]:
            return window_spectra((data[:, a : a + n] for a in starts), sfreq)[:2]

        averages = {}
        for measure in seen:
            if measure.events is not None:
                means = [
                    locked(
                        x, measure.events, excerpt.spans, *measure.window, measure.signs
                    )[0]
                    for x in (view.before, after, sources)
                ]
                before, left, locked_sources = (
                    mean - np.median(mean, axis=1, keepdims=True) for mean in means
                )
                times = np.arange(-measure.window[0], measure.window[1] + 1) / sfreq
                averages[measure.kind] = Average(
                    measure.found, times, scale * before, scale * left, locked_sources
                )
        at = typical(
            [
                (view.before[:, a : a + size] - after[:, a : a + size]).var()
                for a in onsets
            ]
        )
        busy = [
            typical([np.ptp(source[a : a + size]) for a in onsets])
            for source in sources
        ]
        freqs, spectra = zip(spectrum(view.before), spectrum(after), strict=True)
        return cls(
            sfreq,
            seconds(at),
            scale * np.array([x[:, at : at + size] for x in (view.before, after)]),
            freqs[0],
            scale**2 * np.array(spectra),
            [
                (seconds(a), source[a : a + size].copy())
                for a, source in zip(busy, sources, strict=True)
            ],
            averages,
        )
