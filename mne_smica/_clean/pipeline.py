"""One recording from end to end: bad channels, fit, find, remove, check."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mne import BaseEpochs, pick_info
from mne.io import BaseRaw
from mne.utils import logger, verbose, warn

from mne_smica._clean.doubts import recorded_warnings
from mne_smica._clean.log import CleaningLog, Outcome
from mne_smica._clean.options import Choices
from mne_smica._clean.pictures import Pictures, View
from mne_smica._clean.preparing import (
    channels_to_clean,
    check_enough,
    cover_flat_gaps,
    cover_nan_gaps,
    interpolate,
    is_reference,
    mistyped_channels,
    reference_again,
)
from mne_smica._clean.verdicts import Reading, left_of
from mne_smica._core.linalg import Array
from mne_smica._core.threads import single_threaded_blas
from mne_smica._find.bad_channels import broken_channels, outlying_channels
from mne_smica._find.evidence import INTRACRANIAL, Evidence, Finding
from mne_smica._find.eye_views import UNPLACED
from mne_smica._ica.smica import SmicaICA
from mne_smica._kinds.kind import Measure
from mne_smica._kinds.table import (
    Classification,
    classify,
    findings_of,
    labels_of,
    steps,
)
from mne_smica._mne_private import read_into, samples_of, set_pass_band
from mne_smica._recording.channels import channel_types, find_channels, set_types
from mne_smica._recording.pass_band import high_pass
from mne_smica._recording.samples import clean_stretches
from mne_smica._recording.units import unit_warnings
from mne_smica._remove.apply import remove
from mne_smica._remove.baseline import reapply_baseline
from mne_smica._remove.targeted import Options

_WORSE = 1.05  # of an artifact's size, above which its removal is undone
_UNPLACED = (
    "No sensor positions are known, so the eyes' components were marked without their "
    "maps, and may include the brain's responses. Look at them, or set a montage."
)


@verbose
def clean(
    inst: Any,
    *,
    n_components: int | float | str | None = None,
    method: str = "picard",
    picks: Any = None,
    eog: Any = None,
    ecg: Any = None,
    line_freq: float | None = None,
    kinds: Any = None,
    linear: bool = False,
    repair: bool | None = None,
    interpolate: bool = False,
    verbose: Any = None,
) -> tuple[Any, CleaningLog]:
    """Remove the artifacts from a recording, and check the result.

    This finds bad channels, fits a high-passed copy, and removes what has evidence of a
    source outside the brain. The log says what was left, and why.

    Parameters
    ----------
    inst : Raw | Epochs
        The recording, filtered or not. It is not changed.
    n_components : int | float | "auto" | None
        As for :class:`SmicaICA`.
    method : "picard" | "infomax" | "fastica" | "smica"
        The ICA that follows SMICA, or ``"smica"`` for none.
    picks : str | array-like | None
        The channels to clean. None takes all good EEG, MEG and intracranial ones.
    eog, ecg : str | list of str | None
        Channels that show the eyes or the heart. None takes those of that type. No
        such channel is needed.
    line_freq : float | None
        The mains frequency for ``info``. Without it, 50 and 60 Hz are tried.
    kinds : list of str | None
        Which of ``"eog"``, ``"ecg"``, ``"muscle"``, ``"line"`` and ``"ch_noise"`` to
        remove. None removes all.
    linear : bool
        Whether to subtract the components at all times, as plain ``apply`` does.
    repair : bool | None
        Whether to repair single sensors. None repairs all but intracranial ones, unless
        ``linear`` is set or ``kinds`` lacks ``"muscle"`` or ``"ch_noise"``.
    interpolate : bool
        Whether to interpolate the bad channels at the end.
    verbose : bool | str | int | None
        The level of MNE's logging during this call.

    Returns
    -------
    cleaned : Raw | Epochs
        A cleaned copy, with the same filter and reference. Bad channels that were found
        are in its ``info["bads"]``.
    log : CleaningLog
        What was found, removed and left.
    """
    choices = Choices(
        n_components,
        method,
        picks,
        eog,
        ecg,
        line_freq,
        kinds,
        linear,
        repair,
        interpolate,
    )
    return clean_with(inst, choices)


@dataclass
class _Work:
    """The one working copy. It is high-passed for the fit, and restored for removal."""

    original: Any
    inst: Any
    names: list[str]  #: the channels to clean
    retyped: list[str]  #: those that came as EEG, and are none by their names
    bad: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def restore(self) -> list[str]:
        """Bring back the original samples, with no second copy of them."""
        samples = samples_of(self.inst)
        if self.original.preload:
            samples[...] = samples_of(self.original)
        elif isinstance(self.inst, BaseRaw):
            read_into(self.original, samples)
        else:
            samples[...] = self.original.copy().get_data()
        set_pass_band(
            self.inst.info,
            self.original.info["highpass"],
            self.original.info["lowpass"],
        )
        if isinstance(self.inst, BaseEpochs):
            self.inst.baseline = self.original.baseline
        return reference_again(self.inst, self.names, list(self.bad))


def _prepare(inst: Any, choices: Choices) -> _Work:
    """Return a copy in which the bad channels and the gaps are marked."""
    mistyped, copy = mistyped_channels(inst, choices.picks), inst.copy().load_data()
    set_types(copy.info, mistyped)
    work = _Work(inst, copy, channels_to_clean(copy, choices.picks), list(mistyped))
    work.notes += [
        f"{name} is typed as EEG, but was taken for {kind} by its name and not cleaned."
        for name, kind in mistyped.items()
    ]
    if choices.line_freq is not None:
        work.inst.info["line_freq"] = choices.line_freq
    work.notes += cover_nan_gaps(copy, work.names, everywhere=True)
    work.notes += cover_flat_gaps(copy, work.names)
    broken = broken_channels(work.inst, work.names)
    names = [name for name in work.names if name not in broken]
    check_enough(names)
    work.notes += cover_nan_gaps(copy, names, everywhere=False)
    found = {**broken, **outlying_channels(work.inst, names)}
    work.names = [name for name in names if name not in found]
    check_enough(work.names)
    work.bad = {
        name: why
        for name, why in found.items()
        if not is_reference(work.inst, name, broken)
    }
    work.notes += [f"Bad channel {name}: {why}." for name, why in work.bad.items()]
    work.notes += reference_again(work.inst, work.names, list(work.bad))
    work.inst.info["bads"] = [*work.inst.info["bads"], *work.bad]
    return work


def _remove(
    work: _Work, ica: SmicaICA, choices: Choices, found: Classification
) -> None:
    """Subtract the excluded components and the kinds found, and repair sensors."""
    inst = work.inst
    fit, picks = ica._match(inst)
    repair: bool | Array = bool(choices.repair)
    if (
        choices.repair is None
        and not choices.linear
        and {"muscle", "ch_noise"} <= set(choices.kinds)
    ):
        repair = ~np.isin(channel_types(ica.info), INTRACRANIAL)
    judged = {} if choices.linear else steps(found, ica.labels_, ica.exclude)
    options = Options(ica.labels_, {}, not choices.linear, repair, judged, choices.ecg)
    removed = np.array(ica.exclude, int)
    ica._removal = remove(
        fit,
        inst,
        picks,
        ica.estimator,
        removed,
        ica.pca_components_,
        (None, None),
        options,
    )


def _fit(work: _Work, rows: Array, choices: Choices) -> SmicaICA:
    info = work.inst.info
    # The refinement gains nothing from faster rates, or from more samples.
    n_samples = samples_of(work.inst).size // info["nchan"]
    decim = max(int(info["sfreq"] // 150), n_samples // 150_000, 1)
    ica = SmicaICA(choices.n_components, method=choices.method)
    # Rounding steers the search among like sources. In the order of their sizes, the
    # channels round alike however a file lists or names them.
    stretches = clean_stretches(work.inst, rows)
    some = np.hstack(list(stretches.windows(stretches.window_length, 8)))
    ica.fit(work.inst, rows[np.abs(some).max(axis=1).argsort()], decim=decim)
    back = find_channels([n for n in work.names if n in ica.ch_names], ica.info)
    ica._install(ica._fitted.reordered(back), pick_info(ica.info, back))
    return ica


def _remove_and_measure(
    work: _Work,
    ica: SmicaICA,
    choices: Choices,
    edits: dict[int, bool],
    view: View,
    found: Classification,
    seen: list[Measure],
    step: Callable[[str], None],
) -> tuple[Array, list[Reading]]:
    """Remove each kind unless that makes it larger. Return the cleaned excerpt too."""
    sizes = [measure.size(view.before) for measure in seen]
    wanted = set(choices.kinds)
    while True:
        marked = {k for label in wanted for k in ica.labels_[label]}
        ica.exclude = sorted(k for k in marked | set(edits) if edits.get(k, True))
        step(f"Removing {len(ica.exclude)} of {ica.n_components_} components")
        _remove(work, ica, choices, {k: v for k, v in found.items() if k in wanted})
        after = view.read(work.inst)
        readings = [
            Reading.of(measure, size, measure.size(after))
            for measure, size in zip(seen, sizes, strict=True)
            if size > 0
        ]
        worse = {
            label
            for label in wanted
            if left_of(label, readings) > _WORSE
            and (ica.labels_[label] or label == "line")
        }
        if not worse:
            return after, readings
        for label in sorted(worse):
            kinds = " and ".join(r.kind for r in readings if r.label == label)
            warn(
                f"Removing the {kinds} components made that artifact larger, so it "
                "was undone."
            )
        wanted -= worse
        work.restore()


def _warn_of_what_stays(
    work: _Work,
    ica: SmicaICA,
    choices: Choices,
    findings: list[Finding],
    readings: list[Reading],
) -> None:
    gone = {f.kind for f in findings if f.component in ica.exclude}
    for reading in readings:
        if reading.label in choices.kinds and (
            text := reading.verdict(reading.kind in gone)
        ):
            warn(text)
    if len(work.bad) > 0.25 * (len(work.bad) + len(work.names)):
        warn(
            f"{len(work.bad)} channels are bad, which is over a quarter. "
            "Look at the recording."
        )


def clean_with(
    inst: Any,
    choices: Choices,
    ica: SmicaICA | None = None,
    edits: dict[int, bool] | None = None,
    step: Callable[[str], None] = logger.info,
) -> tuple[Any, CleaningLog]:
    """Clean, with an earlier fit if given. ``edits`` say which components go."""
    choices, edits = choices.checked(inst), edits or {}
    with single_threaded_blas(), recorded_warnings() as doubts:
        step("Looking for bad channels")
        work = _prepare(inst, choices)
        rows = find_channels(work.names, inst.info)
        high_pass(work.inst, rows)
        if ica is None:
            step("Fitting")
            ica = _fit(work, rows, choices)
        step("Looking for artifacts")
        fit, picks = ica._match(work.inst)
        for text in unit_warnings(fit, ica.info):
            warn(text)
        evidence = Evidence.gather(
            fit, picks, work.inst, ica.estimator, choices.eog, choices.ecg
        )
        found = classify(evidence)
        findings = findings_of(found)
        ica.labels_, ica._judged = labels_of(found), labels_of(found)
        work.notes += [text for k in choices.kinds for text in found[k].left]
        if any(UNPLACED in finding.reason for finding in findings):
            work.notes.append(_UNPLACED)
        evidence = evidence.with_small_excerpt()
        sources = evidence.sources  # of the high-passed data, which go now
        work.restore()
        view = View.of(evidence, work.inst)
        seen = [m for one in found.values() for m in one.measure(evidence, view.before)]
        after, readings = _remove_and_measure(
            work, ica, choices, edits, view, found, seen, step
        )
        _warn_of_what_stays(work, ica, choices, findings, readings)
        reapply_baseline(work.inst)
        if choices.interpolate and work.inst.info["bads"]:
            work.notes.append(f"Interpolated: {', '.join(work.inst.info['bads'])}.")
            interpolate(work.inst)
        set_types(work.inst.info, dict.fromkeys(work.retyped, "eeg"))
        pictures = Pictures.of(view, after, sources, seen)
    outcome = Outcome(choices, readings, doubts, pictures, edits)
    return work.inst, CleaningLog(
        ica, list(work.bad), work.notes + doubts, findings, outcome
    )
