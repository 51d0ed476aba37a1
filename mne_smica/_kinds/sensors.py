"""A sensor's own noise: what it shows, and its neighbours do not."""

from functools import partial

from mne_smica._core.filters.local import SINGLE
from mne_smica._core.filters.witness import FEWEST_SENSORS
from mne_smica._core.linalg import Array
from mne_smica._find.evidence import Evidence, Finding
from mne_smica._kinds.kind import Found, Kind
from mne_smica._remove.targeted import Remover

_SPARSE = 10  # excess kurtosis: pops that take a few percent of the time have more
_AUDIBLE = 0.1  # of the median sensor's power, under which pops do not matter
_NOISY = 5  # times the median sensor's power, which the brain does not reach on one


def find(evidence: Evidence) -> Found:
    """Find the components that are one sensor's pops or noise."""
    findings = []
    enough = len(evidence.types) >= FEWEST_SENSORS
    for k in evidence.outside_the_head() if enough else ():
        share, level = (
            float(evidence.on_one_sensor[k]),
            evidence.over_the_others(k, 1, 45),
        )
        pops = evidence.traits[k].sparseness > _SPARSE and level > _AUDIBLE
        if (
            share > SINGLE
            and (pops or level > _NOISY)
            and not evidence.traits[k].is_line
        ):
            name = evidence.info.ch_names[evidence.peaks[k]]
            why = (
                "rare, large events" if pops else f"{level:.0f} times the others' power"
            )
            words = f"{share:.0%} of its map is on {name} alone; {why}"
            findings.append(Finding(k, KIND.label, "sensor", share, words))
    return Found(findings, partial(_remove, evidence.peaks))


def _remove(peaks: Array, remover: Remover, rows: list[int], kept: list[int]) -> None:
    """Have these sensors repaired, which judges each moment by its own field."""
    remover.repaired[peaks[rows]] = True


KIND = Kind("ch_noise", "single-sensor", "channel noise", find)
