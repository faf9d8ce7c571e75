"""Options that came after the first release."""

from dataclasses import field, fields, is_dataclass
from typing import Any


def added_later(default: Any) -> Any:
    """A keyword-only field which, at its default, leaves an object what it was without it."""
    return field(default=default, kw_only=True, metadata={"added_later": True})


def unused_options(value: Any) -> set[str]:
    """The later fields that `value` leaves at their defaults. A checkpoint ignores these."""
    later = (
        [x for x in fields(value) if x.metadata.get("added_later")] if is_dataclass(value) else []
    )
    return {item.name for item in later if getattr(value, item.name) == item.default}
