"""The kinds of outcome. Each supplies its targets, its wording and its checks."""

from pmfi.outcomes.censored import CensoredOutcome
from pmfi.outcomes.kinds import OutcomeKind
from pmfi.outcomes.plain import PlainOutcome
from pmfi.record import Record


def outcome_kind(record: Record) -> OutcomeKind:
    """The kind of a fit's outcome."""
    if record.about.follow_up is None:
        return PlainOutcome(record)
    return CensoredOutcome(record, record.about.follow_up)
