"""Commands that say so when a flag which takes one value is given several."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from pmfi.cli.messages import say


class Command(TyperCommand):
    """The last value of a repeated flag counts, so that a script can override its own defaults."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Read the arguments, and warn of each value that is dropped."""
        values, _, order = self.make_parser(ctx).parse_args(list(args))
        for flag, count in Counter(order).items():
            if count > 1 and not flag.multiple and not getattr(flag, "is_flag", True):
                last = values[str(flag.name)]
                say(
                    "Warning",
                    f"{flag.opts[0]} takes one value and is given {count} times, so only the "
                    f"last, {last!r}, counts. Give it once.",
                )
        return super().parse_args(ctx, args)
