"""The kinds of treatment. Each supplies its targets, its wording and its checks."""

from pmfi.record import Record
from pmfi.treatments.arms import ArmsTreatment
from pmfi.treatments.doses import DoseTreatment
from pmfi.treatments.kinds import TreatmentKind


def treatment_kind(record: Record) -> TreatmentKind:
    """The kind of a fit's treatment."""
    if record.about.dose is None:
        return ArmsTreatment(record)
    return DoseTreatment(record, record.about.dose)
