"""Opening NetCDF, Zarr and GRIB files as xarray datasets: the first step of the reader.

A format is recognised by the file's first bytes and not by its name. Values are unpacked and
masked, and are read only when they are needed. Times stay as numbers, which suits every calendar.
"""

import logging
import os
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import PathLike, existing_file, is_checkpoint, open_hdf5

INSTALL_EXTRA = "pip install xarray netCDF4 cf-xarray pint cftime pyproj"

_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_ZARR_MARKS = (".zgroup", ".zmetadata", "zarr.json")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SHORTEST_GRIB = 52  # Bytes in the sections that every message has.
_OTHER_CONTENTS = {
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"PK\x03\x04"): "is a compressed archive. Unpack it first",
    (b"version https://git-lfs",): "is a Git LFS pointer. Get the data with `git lfs pull`",
    (b"<!DOCTYPE", b"<!doctype", b"<html"): "is a web page, so its download probably failed",
    (b"\x0e\x03\x13\x01",): "is an HDF4 file. Convert it to NetCDF first",
}


def import_xarray() -> Any:
    if not all(map(find_spec, ("xarray", "netCDF4", "cf_xarray", "pint"))):
        raise InputError(f"NetCDF needs an extra: {INSTALL_EXTRA}")
    import xarray

    return xarray


def _first_bytes(path: PathLike) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(4096)
    except PermissionError:
        raise InputError(f"You have no permission to read '{path}'. Change its mode.") from None


def format_of(path: PathLike) -> str:
    """One of "NetCDF", "Zarr" and "GRIB", or empty for anything else."""
    if Path(path).is_dir():
        return "Zarr" if any(Path(path, mark).exists() for mark in _ZARR_MARKS) else ""
    if not Path(path).is_file():
        return ""
    head = _first_bytes(path)
    if head.startswith(b"CDF") or any(head.startswith(_HDF5, k) for k in (0, 512, 1024, 2048)):
        return "NetCDF"
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "Zarr" if set(_ZARR_MARKS) & set(archive.namelist()) else ""
    start = head.find(b"GRIB")  # A bulletin's header may come before the first message.
    return "GRIB" if start >= 0 and head[start + 7 : start + 8] in (b"\1", b"\2") else ""


def is_gridded(path: PathLike) -> bool:
    """Whether the file is one for this reader, and not a solver's output or a checkpoint."""
    kind = format_of(path)
    return bool(kind) and not (kind == "NetCDF" and is_checkpoint(path))


def source_of(dataset: Any) -> str:
    """The dataset's file, for messages."""
    return str(dataset.encoding.get("source", "a dataset"))


def _require_packages(path: PathLike, kind: str, *packages: str) -> None:
    if not all(map(find_spec, packages)):
        raise InputError(
            f"'{path}' is in the {kind} format, which needs an extra: "
            f"pip install {' '.join(packages)}"
        )


def _netcdf_groups(path: PathLike) -> dict[str, list[str]]:
    """The groups that hold variables, each with the variables that xarray cannot represent."""
    import netCDF4

    try:
        file = netCDF4.Dataset(path)
    except OSError as error:
        if _first_bytes(path).startswith(_HDF5):
            _explain_hdf5(path, error)
        raise InputError(f"The NetCDF file '{path}' is truncated or damaged.") from None
    with file:
        # The NetCDF library would read zeros beyond the end of a classic file.
        if file.data_model.startswith("NETCDF3"):
            size = sum(each.size * each.dtype.itemsize for each in file.variables.values())
            if os.path.getsize(path) < size:
                raise InputError(f"The NetCDF file '{path}' is truncated. Copy it again.")
        groups = [file]
        for group in groups:
            groups += group.groups.values()
        return {
            group.path: [
                n for n, v in group.variables.items() if n in group.dimensions and not v.ndim
            ]
            for group in groups
            if group.variables or group is file
        }


def _explain_hdf5(path: PathLike, error: OSError) -> None:
    """Raise the right error if the file is sound HDF5, or is only locked."""
    try:
        open_hdf5(path).close()
    except OSError:
        return
    raise InputError(
        f"'{path}' is a sound HDF5 file, but the NetCDF library cannot read it ({error.strerror}). "
        "If a model is still writing it, read a copy; or else give its arrays as an xarray Dataset."
    )


def _open_netcdf(path: PathLike) -> list[Any]:
    xarray = import_xarray()
    return [
        xarray.open_dataset(
            path, engine="netcdf4", group=group, drop_variables=odd, cache=False, **_DECODING
        )
        for group, odd in _netcdf_groups(path).items()
    ]


def _open_zarr(path: PathLike) -> list[Any]:
    _require_packages(path, "Zarr", "zarr")
    from zarr.storage import ZipStore

    store = path if Path(path).is_dir() else ZipStore(Path(path), mode="r")
    return [import_xarray().open_dataset(store, engine="zarr", cache=False, **_DECODING)]


def _require_a_field(path: PathLike) -> None:
    """Refuse a first GRIB message that is too short for its sections, on which ecCodes crashes."""
    head = _first_bytes(path)
    message = head[head.find(b"GRIB") :]
    length = int.from_bytes(message[4:7] if message[7] == 1 else message[8:16], "big")
    if min(length, len(message)) < _SHORTEST_GRIB:
        raise InputError(f"The first GRIB message in '{path}' holds no field. Download it again.")


def _open_grib(path: PathLike) -> list[Any]:
    """One dataset for each set of messages that share their levels and their grid."""
    _require_a_field(path)
    _require_packages(path, "GRIB", "cfgrib", "eccodes")
    import cfgrib

    log = logging.getLogger("cfgrib")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        # By default cfgrib would leave an index beside the user's file.
        with tempfile.TemporaryDirectory() as folder:
            backend = {"indexpath": f"{folder}/{{short_hash}}.idx", "errors": "raise"}
            datasets = cfgrib.open_datasets(str(path), backend, cache=False, **_DECODING)
    finally:
        log.setLevel(level)
    if not datasets:
        raise ValueError("it holds no field")
    # A wind on two kinds of level would otherwise look like one variable in two files.
    counts = Counter(name for dataset in datasets for name in dataset.data_vars)
    return [
        dataset.rename(
            {
                name: f"{name}_{variable.attrs.get('GRIB_typeOfLevel')}"
                for name, variable in dataset.data_vars.items()
                if counts[name] > 1
            }
        )
        for dataset in datasets
    ]


def _not_readable(path: PathLike) -> InputError:
    if Path(path).is_dir():
        return InputError(f"The folder '{path}' is not a Zarr store. Give the files in it.")
    head = _first_bytes(existing_file(path, "velocity file"))
    for marks, explanation in _OTHER_CONTENTS.items():
        if head.startswith(marks):
            return InputError(f"'{path}' {explanation}.")
    if not head:
        return InputError(f"'{path}' is empty.")
    return InputError(
        f"'{path}' is neither NetCDF, Zarr nor GRIB. Check that it is the right file."
    )


def _open(path: PathLike) -> list[Any]:
    kind = format_of(path)
    if not kind:
        raise _not_readable(path)
    opener = {"NetCDF": _open_netcdf, "Zarr": _open_zarr, "GRIB": _open_grib}[kind]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern odd variables that may never be read.
            datasets = opener(path)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise InputError(f"The {kind} data in '{path}' could not be read: {error}") from None
    for dataset in datasets:
        dataset.encoding |= {"source": str(path), "format": kind}
    return datasets


@contextmanager
def opened(source: Any) -> Iterator[list[Any]]:
    """The datasets of a path or an xarray Dataset, or of a list of either."""
    xarray = import_xarray()
    is_single = isinstance(source, str | os.PathLike | xarray.Dataset | xarray.DataArray)
    items = [source] if is_single or not hasattr(source, "__iter__") else list(source)
    if not items or not all(isinstance(i, str | os.PathLike | xarray.Dataset) for i in items):
        raise InputError("Give a NetCDF file's path, a list of paths, or an xarray Dataset.")
    with ExitStack() as stack:
        datasets = []
        for item in items:
            if isinstance(item, xarray.Dataset):
                datasets.append(xarray.decode_cf(item.copy(), **_DECODING))
            else:
                datasets += map(stack.enter_context, _open(item))
        yield datasets
