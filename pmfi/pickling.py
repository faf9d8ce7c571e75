"""Pack work for other processes, including functions that were defined in a notebook."""

import io
import sys
from importlib import import_module

import cloudpickle
import numpy as np


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: object) -> object:
        # SciPy's ufuncs name no module, and pickle may settle on the script that imported one.
        if isinstance(item, np.ufunc):
            for module in ("numpy", "scipy.special", "scipy.special._ufuncs"):
                if getattr(sys.modules.get(module), name := item.__name__, False) is item:
                    return _attribute, (module, name)
        return super().reducer_override(item)


def _attribute(module: str, name: str) -> object:
    return getattr(import_module(module), name)


def pack(item: object) -> bytes:
    """Bytes that `pickle.loads` turns back into `item`, in a process with the same packages."""
    with io.BytesIO() as buffer:
        _Pickler(buffer).dump(item)
        return buffer.getvalue()


def run(pickled: bytes) -> object:
    """Call a packed function."""
    return cloudpickle.loads(pickled)()
