"""A paragraph that describes one cleaning, for the methods of a paper."""

from importlib.metadata import version

from mne_smica._clean.log import CleaningLog
from mne_smica._kinds.table import KINDS, LABELS


def methods_paragraph(log: CleaningLog) -> str:
    """Return plain text with the versions, the settings and the counts."""
    ica, outcome = log.ica, log._outcome
    versions = ", ".join(
        f"{name} {version(name.lower().removesuffix('-python'))}"
        for name in ("MNE-Python", "NumPy", "SciPy")
    )
    edges, choices = ica.freqs_, outcome.choices
    refined = {"smica": "", "fastica": "FastICA"}.get(
        ica.method, f"extended {ica.method.capitalize()}"
    )
    counts = [
        f"{count} {KINDS[label].adjective}"
        for label in LABELS
        if (count := len(set(ica.labels_[label]) & set(ica.exclude)))
    ]
    kinds = f" ({', '.join(counts)})" if counts else ""
    recorded = [] if ica._removal is None else list(ica._removal.power)
    sentences = [
        f"Artifacts were removed with mne-smica {version('mne-smica')} ({versions}).",
        f"Bad channels found automatically: {', '.join(log.bad_channels) or 'none'}.",
        "Bad channels were interpolated after cleaning." * choices.interpolate,
        "Spectral Matching ICA (Ablin, Cardoso and Gramfort, 2021) with "
        f"{ica.n_components_} components was fitted to a high-passed copy of "
        f"{len(ica.ch_names)} channels, in {len(edges) - 1} "
        f"{ica.weighting}-weighted bands "
        f"on {edges[0]:.3g}-{edges[-1]:.4g} Hz.",
        f"Its sources were refined with {refined}." * bool(refined),
        f"Removed components: {len(ica.exclude)}{kinds}.",
        f"Automatic marks changed on review: {len(outcome.edits)}."
        * bool(outcome.edits),
        "They were subtracted from the recording at all times."
        if choices.linear
        else "They were removed only at the times and frequencies where they "
        "were active.",
        "Narrow lines were subtracted at their own frequencies."
        * ("lines" in recorded),
        "Noise on single sensors was removed where it exceeded the usual level."
        * any("sensors" in kind for kind in recorded),
    ]
    return " ".join(filter(None, sentences))
