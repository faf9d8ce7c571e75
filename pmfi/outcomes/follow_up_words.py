"""What sentences call a censored outcome's events and times."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import cast

from pmfi.data.coding import natural_one
from pmfi.data.follow_up import EVENT
from pmfi.data.labels import capitalise, with_unit
from pmfi.effects.options import MEASURES
from pmfi.effects.survival.summary import FollowUpSummary
from pmfi.record import Record

# A column such as "days" or "followup_years" names its own unit.
_UNIT_IN_NAME = re.compile(r"(?:[a-z]+[_. ])*((?:minute|hour|day|week|month|year)s)", re.I)


def name_time(time: float, unit: str | None) -> str:
    """Such as "1,000 days", or with no unit "time 1,000"."""
    if unit is None:
        return f"time {time:,g}"
    is_singular = time == 1 and _UNIT_IN_NAME.fullmatch(unit)
    return f"{time:,g} {unit[:-1] if is_singular else unit}"


@dataclass(frozen=True)
class FollowUpWords:
    """The words for a fit's follow-up. A name or a level may be a verb, so it is quoted."""

    record: Record
    stated: FollowUpSummary

    @property
    def unit(self) -> str | None:
        """That of the times. It comes from dates, from the user, or from the column's name."""
        in_name = _UNIT_IN_NAME.fullmatch(self.stated.time)
        given = self.record.about.labels.units.get(self.stated.time)
        return self.stated.unit or given or (in_name[1].lower() if in_name else None)

    @property
    def axis(self) -> str:
        """The label of an axis of time."""
        labels, name = self.record.about.labels, self.stated.time
        if name in labels.texts:
            return with_unit(capitalise(labels.label(name)), self.unit)
        return f"Time ({self.unit or name})"

    @property
    def _kinds(self) -> list[str]:
        """The event and each competing one, as the table has them. One may have no name."""
        labels, name = self.record.about.labels, self.record.completed.outcome
        if self.stated.recorded:
            return [""]
        levels = self.record.completed.table[name].levels or ()
        if levels == (1, 2) and name in labels.stated:  # As in R, the event is 2.
            return [labels.label(name)]
        if len(levels) == 2 and natural_one(levels) == levels[EVENT]:
            is_nameless = self.stated.event == "the event" and name not in labels.texts
            return ["" if is_nameless else labels.label(name)]
        return [x if isinstance(x, str) else f"{labels.label(name)} = {x}" for x in levels[EVENT:]]

    @property
    def event(self) -> str:
        """The event, as a noun."""
        first, labels = self._kinds[0], self.record.about.labels
        if first == labels.stated.get(self.record.completed.outcome):
            return first
        return f"the event “{first}”" if first else "the event"

    def name_endpoint(self, measure: str, times: Sequence[Hashable]) -> str:
        """What a measure averages, at one time or at each of several."""
        is_one = len(times) == 1 and times[0] is not None
        when = name_time(cast(float, times[0]), self.unit) if is_one else "each time"
        return MEASURES[measure].format(
            event=self.event,
            any="any event" if len(self.stated.events) > 2 else self.event,
            time=self.record.about.labels.mention(self.stated.time),
            when=when,
        )

    def count_endings(self) -> list[str]:
        """How many rows' follow-up ended in each way."""
        if not self.stated.events:
            return []
        *counts, censored = (count for _, count in self.stated.events)
        parts = []
        for place, (kind, count) in enumerate(zip(self._kinds, counts, strict=False)):
            noun = "competing event" if place else "event"
            parts.append(
                f"{count:,} {noun}{'' if count == 1 else 's'}{f' ({kind})' if kind else ''}"
            )
        return [*parts, f"{censored:,} censored"]
