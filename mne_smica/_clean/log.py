"""What `clean` found, removed and left."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mne_smica._clean.options import Choices
from mne_smica._clean.pictures import Pictures
from mne_smica._clean.verdicts import Reading, left_of
from mne_smica._find.evidence import Finding
from mne_smica._ica.smica import SmicaICA
from mne_smica._io.table import data_frame
from mne_smica._kinds.table import LABELS


class Outcome(NamedTuple):
    """What a log keeps for its table and its report."""

    choices: Choices
    readings: list[Reading]  #: of the artifacts that the channels show
    doubts: list[str]  #: the warnings
    pictures: Pictures
    edits: dict[int, bool]  #: the components that a person removed or kept


@dataclass(frozen=True, eq=False, repr=False)
class CleaningLog:
    """What :func:`clean` did.

    Attributes
    ----------
    ica : SmicaICA
        The fit, with ``labels_`` and ``exclude`` set.
    bad_channels : list of str
        The channels that were found to be bad.
    notes : list of str
        Why each of those is bad, what else was changed, what was left in doubt, and
        every warning.
    findings : list of Finding
        The artifact components, removed or not.
    """

    ica: SmicaICA
    bad_channels: list[str]
    notes: list[str]
    findings: list[Finding]
    _outcome: Outcome

    def _rows(self) -> list[dict[str, Any]]:
        ica, readings = self.ica, self._outcome.readings
        return [
            {
                "kind": label,
                "found": ", ".join(r.found for r in readings if r.label == label),
                "components": list(ica.labels_.get(label, [])),
                "removed": [k for k in ica.labels_.get(label, []) if k in ica.exclude],
                "left": left_of(label, readings),
            }
            for label in LABELS
        ]

    def to_data_frame(self) -> Any:
        """Make a table with one row for each kind of artifact. This needs pandas.

        Returns
        -------
        table : pandas.DataFrame
            The ``kind``, what the channels show of it (``found``), its ``components``,
            those ``removed``, and the share of its amplitude that is ``left``. That is
            NaN for a kind that the channels do not show. ``"eog"`` pools blinks and eye
            movements, which the report and ``print(log)`` give apart.
        """
        return data_frame(self._rows())

    def report(self, title: str = "Cleaning with SMICA") -> Any:
        """Make a report of the recording and of each component.

        Parameters
        ----------
        title : str
            The heading.

        Returns
        -------
        report : mne.Report
            Call its ``save`` to write it.
        """
        from mne_smica._clean.report import make_report

        return make_report(self, title)

    def __repr__(self) -> str:
        """Summarise on one line."""
        parts = [
            f"{len(self.ica.exclude)} of {self.ica.n_components_} components removed"
        ]
        parts += [f"{r.kind} {r.left:.0%} left" for r in self._outcome.readings]
        parts += [
            f"{len(self.bad_channels)} bad channels",
            f"{len(self._outcome.doubts)} warnings",
        ]
        return f"<CleaningLog | {'; '.join(parts)}>"
