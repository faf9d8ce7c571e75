"""Which warnings go with an effect: some of a fit's own are about its default effect alone."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pmfi.diagnostics.data_checks import POOR_BALANCE, POOR_OVERLAP
from pmfi.diagnostics.doses.positivity import NO_OVERLAP
from pmfi.diagnostics.impossible import IMPOSSIBLE
from pmfi.diagnostics.warning_lists import collect_warnings
from pmfi.effects.options import EffectOptions, EffectRequest
from pmfi.errors import warn

# The warnings of `follow_up.thin_follow_up`. A saved fit holds only their text.
_OF_THE_TIME = re.compile(
    r"Only \d+ of the .* are still followed|The .* have only \d+ events by"
    r"|\d+% of the rows are in strata where"
)


def holds_for(message: str, request: EffectRequest) -> bool:
    """Whether a warning that a fit gave is also true of this request, which has its own checks."""
    if message.startswith(POOR_OVERLAP):
        return request.estimand == "ate" and request.shift is None
    if message.startswith(POOR_BALANCE):
        return request.estimand == "ate"
    if message.startswith(NO_OVERLAP):
        return request.doses is None and request.shift is None
    if _OF_THE_TIME.match(message):
        return request.at is None and request.measure is None
    return not message.startswith(IMPOSSIBLE)


@contextmanager
def only_about(options: Mapping[str, Any]) -> Iterator[None]:
    """Let through just those of a fit's warnings that hold for the effect with these options."""
    request, messages = EffectOptions.of(options).request, list[str]()
    try:
        with collect_warnings() as messages:
            yield
    finally:
        for message in messages:
            if holds_for(message, request):
                warn(message)
