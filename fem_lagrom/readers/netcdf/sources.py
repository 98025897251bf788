"""Opens NetCDF, Zarr and GRIB files as xarray datasets. This is the first step of `reader.py`.

A format is recognised by the file's first bytes, and not by its name. Values are unpacked and
masked, and are read only when they are needed. Times stay as numbers, which suits every calendar.

To add a format, write a test for it and a function that opens it, and add both to `FORMATS`.
"""

import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.core.storage.files import PathLike, existing_file, open_hdf5
from fem_lagrom.readers.netcdf import grib

INSTALL_EXTRA = "pip install xarray netCDF4 cf-xarray pint cftime pyproj"

SHARED_NAME = "shared_name"
"""The key, in a variable's encoding, of a name that other groups of its file use too."""

_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
_ZARR_MARKS = (".zgroup", ".zmetadata", "zarr.json")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_GRIB = re.compile(rb"GRIB...[\1\2]", re.DOTALL)  # The start of a message of edition 1 or 2.
_HEAD_BYTES = 2**16  # Older NCEP files have an index of several kilobytes before their GRIB data.
_SHORTEST_GRIB = 52  # The number of bytes in the sections that every message has.
_OTHER_CONTENTS = {
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"PK\x03\x04"): "is a compressed archive. Unpack it first",
    (b"version https://git-lfs",): "is a Git LFS pointer. Get the data with `git lfs pull`",
    (b"<!DOCTYPE", b"<!doctype", b"<html"): "is a web page, so its download probably failed",
    (b"\x0e\x03\x13\x01",): "is an HDF4 file. Convert it to NetCDF first",
}


@cache
def import_xarray() -> Any:
    if not all(map(find_spec, ("xarray", "netCDF4", "cf_xarray", "pint"))):
        raise InputError(f"NetCDF needs an extra: {INSTALL_EXTRA}")
    import xarray

    return xarray


def _first_bytes(path: PathLike) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(_HEAD_BYTES)
    except PermissionError:
        raise InputError(f"You have no permission to read '{path}'. Change its mode.") from None


def _is_netcdf(path: Path, head: bytes) -> bool:
    return head.startswith(b"CDF") or any(head.startswith(_HDF5, k) for k in (0, 512, 1024, 2048))


def _is_zarr(path: Path, head: bytes) -> bool:
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return bool(set(_ZARR_MARKS) & set(archive.namelist()))
    return path.is_dir() and any((path / mark).exists() for mark in _ZARR_MARKS)


def _is_grib(path: Path, head: bytes) -> bool:
    return not head.startswith(b"PK") and bool(_GRIB.search(head))


def source_of(dataset: Any) -> str:
    """Return the dataset's file, for messages."""
    return str(dataset.encoding.get("source", "a dataset"))


def _require_packages(path: PathLike, kind: str, *packages: str) -> None:
    if not all(map(find_spec, packages)):
        raise InputError(
            f"'{path}' is in the {kind} format, which needs an extra: "
            f"pip install {' '.join(packages)}"
        )


def _explain_hdf5(path: PathLike, error: OSError) -> None:
    """Raise a more helpful error if the file is valid HDF5, or is only locked."""
    try:
        open_hdf5(path).close()
    except OSError:
        return
    raise InputError(
        f"'{path}' is a sound HDF5 file, but the NetCDF library cannot read it ({error.strerror}). "
        "If a model is still writing it, read a copy; or else give its arrays as an xarray Dataset."
    )


def _with_distinct_names(datasets: list[Any], label: Callable[[int, Any], str]) -> list[Any]:
    """Add a label to each name that several datasets of one file use, as in u_maxWind.

    Those variables would otherwise look like one variable that is split between files. `label`
    takes the number of a dataset and a variable of it.
    """
    counts = Counter(name for dataset in datasets for name in dataset.data_vars)
    renamed = []
    for k, dataset in enumerate(datasets):
        labels = {n: label(k, each) for n, each in dataset.data_vars.items() if counts[n] > 1}
        for name in labels:
            dataset.variables[name].encoding[SHARED_NAME] = name
        renamed.append(dataset.rename({n: f"{n}_{text}" for n, text in labels.items() if text}))
        renamed[-1].set_close(dataset.close)
    return renamed


def _open_groups(store: Any, engine: str, **options: Any) -> list[Any]:
    """Open each group as a dataset, with the coordinates that it inherits from its parents.

    Its axes are in memory, without pandas's indexes. Its other variables are read on demand.
    """
    groups = import_xarray().open_groups(
        store, engine=engine, cache=False, create_default_indexes=False, **_DECODING, **options
    )
    for dataset in groups.values():
        for name in set(dataset.dims) & set(dataset.variables):
            axis = dataset.variables[name]
            require_memory(4.0 * axis.nbytes, f"The axis '{name}'", "Cut out a part of it first.")
            axis.load()
    if len(groups) == 1:
        return list(groups.values())
    datasets = []
    for group, original in groups.items():
        dataset = original.copy()
        for parent in [groups[str(p)] for p in PurePosixPath(group).parents if str(p) in groups]:
            lacking = set(dataset.dims) - set(dataset.variables)
            dataset = dataset.assign_coords({d: parent[d] for d in lacking & set(parent.variables)})
        dataset.set_close(original.close)
        datasets.append(dataset)
    labels = [group.strip("/").replace("/", "_") for group in groups]
    return _with_distinct_names(datasets, lambda k, _: labels[k])


def _open_netcdf(path: PathLike) -> list[Any]:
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
        # xarray cannot represent a single value that has the name of a dimension.
        odd = [n for n, each in file.variables.items() if n in file.dimensions and not each.ndim]
    return _open_groups(os.path.abspath(path), "netcdf4", drop_variables=odd)


def _open_zarr(path: PathLike) -> list[Any]:
    _require_packages(path, "Zarr", "zarr")
    from zarr.storage import ZipStore

    store = path if Path(path).is_dir() else ZipStore(Path(path), mode="r")
    # Consolidated metadata are a copy, which may not know of frames that were appended later.
    return _open_groups(store, "zarr", consolidated=False)


def _require_a_field(path: PathLike) -> None:
    """Refuse a first GRIB message that is too short for its sections, on which ecCodes crashes."""
    head = _first_bytes(path)
    message = head[next(_GRIB.finditer(head)).start() :]
    length = int.from_bytes(message[4:7] if message[7] == 1 else message[8:16], "big")
    if min(length, len(message)) < _SHORTEST_GRIB:
        raise InputError(f"The first GRIB message in '{path}' holds no field. Download it again.")


def _open_grib(path: PathLike) -> list[Any]:
    _require_a_field(path)
    _require_packages(path, "GRIB", "cfgrib", "eccodes")
    return _with_distinct_names(grib.datasets_in(path, _DECODING), lambda _, each: grib.label(each))


class Format(NamedTuple):
    matches: Callable[[Path, bytes], bool]  # It takes a path and its first bytes, if it has any.
    open: Callable[[PathLike], list[Any]]  # It returns datasets, with CF attributes for the units.


FORMATS = {
    "NetCDF": Format(_is_netcdf, _open_netcdf),
    "Zarr": Format(_is_zarr, _open_zarr),
    "GRIB": Format(_is_grib, _open_grib),
}


def _not_readable(path: PathLike) -> InputError:
    if Path(path).is_dir():
        return InputError(
            f"The folder '{path}' is neither a Zarr store nor an OpenFOAM case. Give the files or "
            "the case in it."
        )
    head = _first_bytes(existing_file(path, "velocity file"))
    for marks, explanation in _OTHER_CONTENTS.items():
        if head.startswith(marks):
            return InputError(f"'{path}' {explanation}.")
    if not head:
        return InputError(f"'{path}' is empty.")
    return InputError(
        f"'{path}' is neither NetCDF, Zarr nor GRIB, and its name does not end as those of a "
        "solver's files do, such as .vtu or .xdmf. Check that it is the right file."
    )


def _open(path: PathLike) -> list[Any]:
    head = _first_bytes(path) if Path(path).is_file() else b""
    kind = next((name for name, each in FORMATS.items() if each.matches(Path(path), head)), None)
    if kind is None:
        raise _not_readable(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern odd variables that may never be read.
            datasets = FORMATS[kind].open(path)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise InputError(f"The {kind} data in '{path}' could not be read: {error}") from None
    for dataset in datasets:
        dataset.encoding |= {"source": str(path), "format": kind}
    return datasets


@contextmanager
def open_datasets(source: Any) -> Iterator[list[Any]]:
    """Open a path or an xarray Dataset, or a list of them, as a list of datasets."""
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
