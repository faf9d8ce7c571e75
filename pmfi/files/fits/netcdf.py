"""The file: labelled results at its root for any reader, and the exact record in a group."""

import json
import os
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr

from pmfi import __version__
from pmfi.arrays import Array
from pmfi.effects.estimators import ESTIMANDS
from pmfi.errors import DataError, PmfiWarning
from pmfi.files.atomic import atomic_path
from pmfi.files.fits import seal
from pmfi.files.fits.tree import Encoder, decode
from pmfi.files.strict_json import strict
from pmfi.record import EffectRequest, Record
from pmfi.results import display
from pmfi.results.fit import Fit

FORMAT = 1

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK = 2**16


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Save a record. An earlier file is replaced completely or not at all."""
    import h5netcdf

    encode = Encoder()
    tree = json.dumps(encode(record), allow_nan=False, separators=(",", ":"))
    pools = {"tree": [np.frombuffer(tree.encode("ascii"), np.uint8)], **encode.pools}
    with atomic_path(path) as temporary:
        _overview(record).to_netcdf(temporary, engine="h5netcdf")
        with h5netcdf.File(temporary, "a") as file:
            group = file.create_group("record")
            for name, parts in pools.items():
                # A dimension of length zero would be netCDF's unlimited one.
                size, start = max(sum(part.size for part in parts), 1), 0
                group.dimensions[f"{name}_entry"] = size
                variable = group.create_variable(
                    name,
                    (f"{name}_entry",),
                    parts[0].dtype,
                    chunks=(min(size, _CHUNK),),
                    compression="gzip",
                    compression_opts=1,
                    shuffle=True,
                )
                for part in parts:
                    variable[start : start + part.size] = part
                    start += part.size
        seal.append(temporary)


def _overview(record: Record) -> xr.Dataset:
    """The effects, the parameters and the description, for readers without pmfi."""
    fit, about = Fit(record), record.about
    estimands = [name for name in ESTIMANDS if EffectRequest(name).key in record.estimates]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PmfiWarning)
        effects = [fit.effect(about.estimators, estimand=name) for name in estimands]
        summary = display.as_text(record, fit.summary())
    of_effects = [
        text for name in estimands for text in record.estimates[EffectRequest(name).key].warnings
    ]
    parameters = record.parameters.rename({x: f"parameter_{x}" for x in record.parameters})
    labels = [_storable(label) for label in parameters["parameter"].values]
    overview = xr.concat(effects, "estimand").assign_coords(estimand=estimands)
    overview = overview.merge(parameters.assign_coords(parameter=labels))
    overview.attrs = {
        "pmfi_format": np.int32(FORMAT),
        "pmfi_version": __version__,
        **{key: effects[0].attrs[key] for key in ("method", "scale", "level", "variance")},
        "converged": np.int32(about.converged),
        "warnings": _storable("\n".join(dict.fromkeys([*about.warnings, *of_effects]))),
        "summary": _storable(summary),
        "description": json.dumps(strict(display.facts(record)), allow_nan=False),
    }
    return overview


def _storable(text: str) -> str:
    """Text without the two things that HDF5 refuses: a null, and half of a surrogate pair."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()


def read(path: str | os.PathLike[str]) -> Record:
    """Load a record, or say why the file cannot be trusted."""
    try:
        with Path(path).expanduser().open("rb") as file:
            _require_sound(file)
            return _record(file)
    except OSError as error:
        raise DataError(
            f"Cannot load {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    except DataError as error:
        raise DataError(f"Cannot load {path}. {error}") from error.__cause__


def _require_sound(file: BinaryIO) -> None:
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
            f"It has format {version}, from a newer pmfi, and pmfi {__version__} reads format "
            f"{FORMAT}. Upgrade pmfi to open it."
        )
    if not intact:
        raise damaged


def _version(file: BinaryIO) -> int | None:
    import h5py

    with h5py.File(file, "r") as root:
        found = root.attrs.get("pmfi_format")
    return None if found is None else int(np.ravel(found)[0])


def _record(file: BinaryIO) -> Record:
    import h5netcdf

    try:
        with h5netcdf.File(file, "r") as root:
            pools: dict[str, Array] = {k: x[:] for k, x in root["record"].variables.items()}
        record = decode(json.loads(pools.pop("tree").tobytes()), pools)
        if not isinstance(record, Record):
            raise TypeError("no record")
    except (AttributeError, ImportError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"It holds something that this installation cannot read ({error!r}). Install the "
            "versions of pmfi and pandas that saved it, which its `description` attribute names."
        ) from error
    return record
