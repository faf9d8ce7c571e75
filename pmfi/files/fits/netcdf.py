"""The file of a saved fit: writing it safely, and choosing the reader for its format."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import h5netcdf
import numpy as np
import xarray as xr

from pmfi import __version__
from pmfi.errors import DataError
from pmfi.files.atomic import atomic_path
from pmfi.files.fits import encoding, format1, format2, seal
from pmfi.record import Record

# A fit without a dose keeps the format that earlier versions read.
FORMAT, _WITHOUT_DOSE = 3, 2

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COMPRESSED_FROM = 500  # Numbers. For fewer, the index of chunks takes more room than is saved.


def write(record: Record, overview: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Save a record with an overview at the root. A file is replaced completely or not at all."""
    groups = format2.align_groups({"/": overview.drop_attrs(), **format2.to_groups(record)})
    root = encoding.encode_dataset(groups.pop("/"))
    version = FORMAT if record.about.dose else _WITHOUT_DOSE
    root.attrs = {"pmfi_format": np.int32(version), "pmfi_version": __version__}
    for name, value in overview.attrs.items():
        root.attrs[name] = encoding.escape_text(value) if isinstance(value, str) else value
    with atomic_path(path) as temporary:
        # `to_netcdf` would open the file again for each group, and read all that it has so far.
        with h5netcdf.File(temporary, "w") as file:
            _write_group(file, root)
            for name, group in groups.items():
                _write_group(file.create_group(name), encoding.encode_dataset(group))
        seal.append(temporary)


def _write_group(place: h5netcdf.Group, group: xr.Dataset) -> None:
    compression = {
        name: {"zlib": True, "complevel": 1, "shuffle": True}
        for name, item in group.items()
        if item.dtype.kind in "biuf" and item.size >= _COMPRESSED_FROM
    }
    group.dump_to_store(xr.backends.H5NetCDFStore(place, mode="w"), encoding=compression)


def _read_groups(file: BinaryIO) -> Record:
    groups = xr.open_groups(file, engine="h5netcdf")
    try:
        found = {
            path.strip("/"): encoding.decode_dataset(x) for path, x in groups.items() if path != "/"
        }
    finally:
        for group in groups.values():
            group.close()
    return format2.from_groups(found)


_READERS: dict[int, Callable[[BinaryIO], Record]] = {
    1: format1.read,
    2: _read_groups,
    3: _read_groups,
}


def read(path: str | os.PathLike[str]) -> Record:
    """Load a record, or say why the file cannot be trusted."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return _record(file, _sound_format(file))
    except OSError as error:
        raise DataError(
            f"Cannot load {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    except DataError as error:
        raise DataError(f"Cannot load {path}. {error}") from error.__cause__


def _sound_format(file: BinaryIO) -> int:
    """The format of a file that is whole, and that this version reads."""
    foreign = DataError("It is not a saved pmfi fit. Name a file made by Fit.save or --save.")
    damaged = DataError(
        "It is damaged: it was cut short or changed after it was saved. Restore it from a copy, "
        "or fit again."
    )
    start, intact = file.read(len(_SIGNATURE)), seal.intact(file)
    if start != _SIGNATURE:
        raise damaged if _SIGNATURE.startswith(start) or seal.present(file) else foreign
    try:
        version = _version(file)
    except Exception as error:  # HDF5 reports damage by many kinds of error.
        raise damaged from error
    if version is None:
        raise damaged if seal.present(file) and not intact else foreign
    if version > FORMAT:
        raise DataError(
            f"It has format {version}, from a newer pmfi, and pmfi {__version__} reads up to "
            f"format {FORMAT}. Upgrade pmfi to open it."
        )
    if not intact:
        raise damaged
    return version


def _version(file: BinaryIO) -> int | None:
    import h5py

    with h5py.File(file, "r") as root:
        found = root.attrs.get("pmfi_format")
    return None if found is None else int(np.ravel(found)[0])


def _record(file: BinaryIO, version: int) -> Record:
    try:
        file.seek(0)
        return _READERS[version](file)
    except (AttributeError, ImportError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"It holds something that this installation cannot read ({error!r}). Install the "
            "versions of pmfi and pandas that saved it, which its `description` attribute names."
        ) from error
