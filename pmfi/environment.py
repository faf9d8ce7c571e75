"""The software and the processor on which a result's last digits depend."""

import platform
import re
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path


def list_versions(others: Iterable[str] = ()) -> dict[str, str]:
    """Those of pmfi, Python, the numerical libraries and any `others`."""
    names = ("pmfi", "pymc", "pytensor", "numpy", "scipy", "pandas", "xarray", *others)
    found = {name: import_module(name).__version__ for name in names}
    return found | {"python": platform.python_version()}


def name_processor() -> str:
    """The model of this machine's processor."""
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()
