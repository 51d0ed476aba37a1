"""What is known of each component: its course, its map, and the reference channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import mne
import numpy as np
from mne import Info, pick_info

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.filters.local import single_sensor_share
from mne_smica._core.linalg import Array
from mne_smica._core.traits import Traits, traits
from mne_smica._recording.channels import (
    channel_types,
    good_channels,
    without_compensators,
)
from mne_smica._recording.electrodes import electrode_places
from mne_smica._recording.excerpt import Excerpt
from mne_smica._recording.head import positions, without_position
from mne_smica._recording.samples import Samples
from mne_smica._recording.sources import stretch_sources

_EYES = np.array([[-0.032, 0.07, -0.01], [0.032, 0.07, -0.01]])  # in head coordinates
INTRACRANIAL = ("ecog", "seeg", "dbs")


class Finding(NamedTuple):
    """A component that is an artifact.

    Attributes
    ----------
    component : int
        Its index.
    label : str
        Its key in ``labels_``.
    kind : str
        ``"blink"``, ``"eye movement"``, ``"heart"``, ``"muscle"``, ``"line"`` or
        ``"sensor"``.
    score : float
        From 0 to 1: the measure that the reason names first.
    reason : str
        The evidence, in words.
    """

    component: int
    label: str
    kind: str
    score: float
    reason: str


def sensor_places(info: Info) -> Array:
    """Return each sensor's place on the head, or NaN. A pair has its front one."""
    first, second = electrode_places(info)
    places = np.where((second[:, 1] > first[:, 1])[:, None], second, first)
    meg = np.flatnonzero(np.isin(channel_types(info), ("mag", "grad")))
    if meg.size and info["dev_head_t"] is not None and not without_position(info, meg):
        places[meg] = mne.transforms.apply_trans(
            info["dev_head_t"], positions(info, meg)
        )
    return places


def behind_the_front(info: Info) -> Array:
    """Return how much further each sensor is from the eyes than its type's nearest."""
    distance = np.linalg.norm(sensor_places(info)[:, None] - _EYES, axis=2).min(axis=1)
    types = channel_types(info)
    for kind in set(types[np.isfinite(distance)]):
        distance[types == kind] -= np.nanmin(distance[types == kind])
    return distance


@dataclass(frozen=True, eq=False)
class Evidence:
    """The sources of a decomposition in an excerpt of a recording."""

    fit: Decomposition
    info: Info
    excerpt: Excerpt
    sources: Array  #: (q, n)
    traits: list[Traits]
    eog: dict[str, Array]
    ecg: dict[str, Array]

    @classmethod
    def gather(
        cls,
        fit: Decomposition,
        picks: Array,
        inst: Any,
        estimator: str,
        eog: Sequence[str] | None = None,
        ecg: Sequence[str] | None = None,
        n_rows: int | None = None,
    ) -> "Evidence":
        """Read the data. None for ``eog`` or ``ecg`` takes that type's channels.

        The excerpt is small enough for the sources, or else for ``n_rows`` channels.
        """
        stretches = Samples().for_fitting(inst, picks, quiet=True)
        excerpt = Excerpt.of(stretches, n_rows or fit.n_components)
        pieces = replace(stretches, spans=excerpt.pieces)
        parts = stretch_sources(pieces, fit.filter(estimator), fit.mean)
        sources = np.hstack([part - part.mean(axis=1, keepdims=True) for part in parts])
        references: list[dict[str, Any]] = []
        for kind, given in ("eog", eog), ("ecg", ecg):
            names = good_channels(inst.info, kind) if given is None else given
            courses = excerpt.channels(inst, names) if names else np.empty((0, 0))
            references.append(dict(zip(names, courses, strict=True)))
        info = pick_info(without_compensators(inst.info), picks)
        found = traits(sources, excerpt.spans, excerpt.sfreq)
        return cls(fit, info, excerpt, sources, found, *references)

    @cached_property
    def types(self) -> Array:
        """The type of each channel."""
        return channel_types(self.info)

    @cached_property
    def maps(self) -> Array:
        """The patterns in units of each type's size, and free of a common reference."""
        maps = self.fit.patterns / self.fit.model.scale[:, None]
        eeg = (self.types == "eeg") & ~np.isfinite(electrode_places(self.info)[1][:, 0])
        if eeg.sum() > 8:
            maps[eeg] -= np.median(maps[eeg], axis=0)
        return maps

    @cached_property
    def peaks(self) -> Array:
        """The channel at which each map is largest."""
        return np.asarray(np.abs(self.maps).argmax(axis=0))

    @cached_property
    def slow(self) -> Array:
        """The sources on 1-10 Hz."""
        return self.excerpt.band(self.sources, 1, 10)

    @cached_property
    def on_one_sensor(self) -> Array:
        """The share of each map that one sensor explains."""
        scale = self.fit.model.scale[:, None]
        return single_sensor_share(
            self.fit.patterns / scale, self.fit.model.lost / scale
        )[1]

    def outside_the_head(self) -> list[int]:
        """List the components that are largest on the scalp or over it."""
        return np.flatnonzero(~np.isin(self.types[self.peaks], INTRACRANIAL)).tolist()

    def where(self, index: int) -> str:
        """Name the channel at which a map is largest."""
        return f"largest at {self.info.ch_names[self.peaks[index]]}"
