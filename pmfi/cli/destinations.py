"""Check the files that a command will write, before it spends time on a fit."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from pmfi.errors import OptionError
from pmfi.files.atomic import require_writable
from pmfi.files.tables.mice import require_mice_format
from pmfi.files.tables.writing import require_table_format

_SUFFIXES: dict[str, tuple[str, ...]] = {"report": (".html", ".htm"), "save": (".nc",)}
_SUFFIXES |= dict.fromkeys(("plot", "plot_curves"), (".png", ".pdf", ".svg"))


def check(outputs: Mapping[str, Path | None], inputs: Iterable[Path | None]) -> None:
    """Raise unless each output, by the name of its flag, can be written and harms no input."""
    taken = [("an input", path) for path in inputs if path is not None]
    for name, path in outputs.items():
        if path is None:
            continue
        flag = "--" + name.replace("_", "-")
        for role, other in taken:
            if _same(path.expanduser(), other.expanduser()):
                raise OptionError(f"{flag} would overwrite {path}, {role}. Choose another name.")
        taken.append((f"the file of {flag}", path))
        if name == "export_mice":
            require_mice_format(path)
        elif name not in _SUFFIXES:
            require_table_format(path)
        elif path.suffix.lower() not in _SUFFIXES[name]:
            raise OptionError(
                f"{flag} needs a name that ends in {' or '.join(_SUFFIXES[name])}, not {path}."
            )
        require_writable(path)


def _same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
