"""One recording from end to end: bad channels, fit, find, remove, check."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from mne import pick_info
from mne.utils import logger, verbose, warn

from mne_smica._check.comparison import Comparison
from mne_smica._check.edits import MANUAL
from mne_smica._check.exhibits import Exhibits
from mne_smica._check.pictures import Pictures, View
from mne_smica._check.quality import Assessment
from mne_smica._check.readings import Reading, left_of
from mne_smica._check.record import Cleaning
from mne_smica._check.survey import surveys
from mne_smica._clean.doubts import recorded_warnings
from mne_smica._clean.log import CleaningLog
from mne_smica._clean.options import Choices
from mne_smica._clean.preparing import marked_channels
from mne_smica._clean.review import Review, put_back
from mne_smica._clean.working_copy import WorkingCopy
from mne_smica._core.linalg import Array
from mne_smica._core.threads import single_threaded_blas, threads
from mne_smica._find.bad_times import Fault, merged
from mne_smica._find.evidence import Evidence
from mne_smica._find.eye_views import UNPLACED
from mne_smica._ica.smica import SmicaICA
from mne_smica._io.damage import damage
from mne_smica._kinds.kind import Measure
from mne_smica._kinds.table import (
    Classification,
    classify,
    findings_of,
    labels_of,
    steps,
)
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import channel_types, find_channels
from mne_smica._recording.clock import Clock
from mne_smica._recording.levels import HUGE_BURSTS
from mne_smica._recording.matching import adapted
from mne_smica._recording.pass_band import high_pass
from mne_smica._recording.samples import clean_stretches
from mne_smica._recording.sensor_groups import INTRACRANIAL
from mne_smica._recording.units import unit_warnings
from mne_smica._remove.apply import remove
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
    annotate: bool = False,
    n_jobs: int | None = None,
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
        Whether to interpolate the bad channels at the end. One that fails for a while
        is interpolated for that time alone.
    annotate : bool
        Whether to add ``log.bad_spans`` to a Raw, or to drop those epochs.
    n_jobs : int | None
        The cores to use, or -1 for all. None is 1. The result does not depend on it.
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
        annotate,
        n_jobs,
    )
    return clean_with(inst, choices)


def _remove(
    work: WorkingCopy,
    ica: SmicaICA,
    choices: Choices,
    found: Classification,
    spared: list[int],
) -> None:
    """Subtract the excluded components and the kinds found, and repair sensors."""
    inst = work.inst
    fit, picks = adapted(ica._fitted, ica.info, inst)
    repair: bool | Array = bool(choices.repair)
    if (
        choices.repair is None
        and not choices.linear
        and {"muscle", "ch_noise"} <= set(choices.kinds)
    ):
        repair = ~np.isin(channel_types(ica.info), INTRACRANIAL)
    judged = {} if choices.linear else steps(found, ica.labels_, ica.exclude)
    options = Options(
        ica.labels_, {}, not choices.linear, repair, judged, choices.ecg, spared
    )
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


def _fit(work: WorkingCopy, rows: Array, choices: Choices) -> SmicaICA:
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
    work: WorkingCopy,
    ica: SmicaICA,
    choices: Choices,
    edits: dict[int, bool],
    view: View,
    found: Classification,
    seen: list[Measure],
    step: Callable[[str], None],
) -> tuple[list[int], list[Reading]]:
    """Remove each kind unless that makes it larger. Return the automatic marks too."""
    review, spared = work.review, [k for k, goes in edits.items() if not goes]
    sizes = [measure.size(view.before) for measure in seen]
    wanted = set(choices.kinds)
    while True:
        marked = {k for label in wanted for k in ica.labels_[label]}
        if review.saved_fit and review.automatic is not None:  # as its table has them
            marked = set(review.automatic)
        ica.exclude = sorted(k for k in marked | set(edits) if edits.get(k, True))
        step(f"Removing {len(ica.exclude)} of {ica.n_components_} components")
        _remove(
            work, ica, choices, {k: v for k, v in found.items() if k in wanted}, spared
        )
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
            return sorted(marked), readings
        for label in sorted(worse):
            kinds = " and ".join(r.kind for r in readings if r.label == label)
            warn(
                f"Removing the {kinds} components made that artifact larger, so it "
                "was undone."
            )
        wanted -= worse
        work.restore()


def _assess(
    work: WorkingCopy,
    choices: Choices,
    compared: list[Comparison],
    faults: list[Fault],
    marked: list[str],
    readings: list[Reading],
) -> Assessment:
    """Put the check into numbers, and warn of each reason for doubt."""
    assessment, bad = Assessment(Clock.of(work.inst), compared), [*marked, *work.bad]
    assessment.time(faults)
    failing = {*faults, *(one.fault for one in work.stand_ins)}
    assessment.channels(
        bad,
        len(bad) + len(work.names),
        failing,
        sum(len(names) - 1 for names in work.bridged),
    )
    assessment.signal(choices.kinds, readings)
    for text in assessment.reasons:
        warn(text)
    return assessment


def clean_with(
    inst: Any,
    choices: Choices,
    review: Review | None = None,
    step: Callable[[str], None] = logger.info,
) -> tuple[Any, CleaningLog]:
    """Clean, with an earlier fit and a person's decisions if given."""
    choices, review = choices.checked(inst), review or Review()
    with single_threaded_blas(), threads(choices.n_jobs), recorded_warnings() as doubts:
        for text in damage(inst):
            warn(text)
        step("Looking for bad channels")
        work = WorkingCopy.of(inst, choices, review)
        rows = find_channels(work.names, inst.info)
        high_pass(work.inst, rows)
        if (ica := review.saved_fit) is None:
            step("Fitting")
            ica = _fit(work, rows, choices)
        components, notes = review.carried(ica)
        edits = replace(review.edits, components=components)
        work.notes += notes
        step("Looking for artifacts")
        fit, picks = adapted(ica._fitted, ica.info, work.inst)
        for text in (wrong_units := unit_warnings(fit, ica.info)):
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
        view, before = View.of(evidence, work.inst), surveys(work.inst, work.names)
        seen = [m for one in found.values() for m in one.measure(evidence, view.before)]
        with put_back(work.inst, edits):
            automatic, readings = _remove_and_measure(
                work, ica, choices, components, view, found, seen, step
            )
        pictures = Pictures.of(view, view.read(work.inst), sources, seen)
        step("Checking")
        compared = [
            Comparison.of(was, now, work.inst, choices.ecg, not wrong_units)
            for was, now in zip(
                before, surveys(work.inst, work.names, before), strict=True
            )
        ]
        failing = [one.fault for one in work.stand_ins]
        clock, mended = Clock.of(work.inst), {fault.channel for fault in failing}
        faults = merged(
            work.gaps
            + failing * (not choices.interpolate)
            + edits.revised((f for one in compared for f in one.faults), clock)
            + [f for f in edits.added(clock) if f.channel not in mended]
        )
        marked = [
            n
            for n in marked_channels(inst, choices.picks)
            if n in work.inst.info["bads"]
        ]
        assessment = _assess(work, choices, compared, faults, marked, readings)
        interpolated = work.finish(choices.interpolate)
        work.annotate([f for f in faults if choices.annotate or f.cause == MANUAL])
    cleaning = Cleaning(
        ica=ica.copy(),
        findings=list(findings),
        automatic=automatic,
        edits=edits,
        channels=[n for n in inst.ch_names if n in {*work.names, *work.bad, *marked}],
        bad=work.bad,
        marked=marked,
        interpolated=interpolated,
        mended=failing * choices.interpolate,
        faults=faults,
        annotated=choices.annotate,
        clock=assessment.clock,
        notes=work.notes + doubts,
        doubts=doubts,
        # Huge bursts count by the time that they take.
        quality=assessment.quality(
            [d for d in doubts if not d.startswith(HUGE_BURSTS)]
        ),
        readings=readings,
        pictures=pictures,
        exhibits=Exhibits.of(compared, assessment.clock.n_times),
        linear=choices.linear,
    )
    log = CleaningLog(ica, list(work.bad), list(cleaning.notes), findings, cleaning)
    return work.inst, log
