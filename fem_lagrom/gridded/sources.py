"""Opening NetCDF files, and finding the velocity among their variables."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.files import PathLike, existing_file

_USUAL_NAMES = (
    "u v", "uo vo", "ugos vgos", "water_u water_v", "uvel vvel", "ucur vcur", "u10 v10", "ua va",
    "uwnd vwnd", "utotal vtotal", "vozocrtx vomecrty", "u_eastward v_northward", "ux uy", "vx vy",
    "uoce voce", "uos vos", "ssu ssv", "ubar vbar", "mesh2d_ucx mesh2d_ucy",
)  # fmt: skip
_STANDARD_NAMES = (
    r"eastward.*(velocity|wind)|x_(velocity|wind)",
    r"northward.*(velocity|wind)|y_(velocity|wind)",
)
INSTALL_EXTRA = "pip install xarray netCDF4 cf-units cftime pyproj"


def import_xarray() -> Any:
    try:
        import cf_units  # noqa: F401
        import netCDF4  # noqa: F401
        import xarray
    except ImportError:
        raise InputError(f"NetCDF needs an extra: {INSTALL_EXTRA}") from None
    return xarray


def _require_whole(path: PathLike) -> None:
    """The NetCDF library reads zeros beyond the end of a classic file that was cut short."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        if file.data_model.startswith("NETCDF3"):
            size = sum(each.size * each.dtype.itemsize for each in file.variables.values())
            if os.path.getsize(path) < size:
                raise OSError("It is shorter than its variables.")


def _open(path: PathLike) -> Any:
    """Unpacked and masked, but with times left as numbers, which suits every calendar."""
    xarray = import_xarray()
    path = existing_file(path, "velocity file")
    try:
        _require_whole(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of odd variables that may never be read.
            return xarray.open_dataset(
                path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False
            )
    except PermissionError:
        raise InputError(f"You have no permission to read '{path}'. Change its mode.") from None
    except (OSError, ValueError, TypeError, IndexError):
        raise InputError(
            f"'{path}' is truncated, or is neither NetCDF nor a Firedrake CheckpointFile."
        ) from None


@contextmanager
def opened(source: Any) -> Iterator[list[Any]]:
    """The datasets of a path or an xarray Dataset, or of a list of either."""
    xarray = import_xarray()
    is_single = isinstance(source, str | os.PathLike | xarray.Dataset | xarray.DataArray)
    items = [source] if is_single or not hasattr(source, "__iter__") else list(source)
    if not items or not all(isinstance(i, str | os.PathLike | xarray.Dataset) for i in items):
        raise InputError("Give a NetCDF file's path, a list of paths, or an xarray Dataset.")
    with ExitStack() as stack:
        yield [
            xarray.decode_cf(item, decode_times=False, decode_timedelta=False)
            if isinstance(item, xarray.Dataset)
            else stack.enter_context(_open(item))
            for item in items
        ]


def velocity_names(datasets: Sequence[Any], given: Sequence[str] | None) -> Sequence[str]:
    variables = {name: each for dataset in datasets for name, each in dataset.data_vars.items()}
    present = {str(name).lower(): name for name in variables}
    if given:
        given = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
        for name in set(given) - set(variables):
            raise unknown("variable", name, variables)
        if len(given) == 2:
            return given
    else:
        for pair in map(str.split, _USUAL_NAMES):
            if set(pair) <= set(present):
                return [present[name] for name in pair]
        standard = {name: str(v.attrs.get("standard_name", "")) for name, v in variables.items()}
        found = [[n for n, s in standard.items() if re.search(p, s)] for p in _STANDARD_NAMES]
        if all(len(names) == 1 for names in found):
            return [names[0] for names in found]
    raise InputError(
        "Name the two velocity components, as in --velocity u,v; if each has a file of its own, "
        f"give both files. The variables are: {', '.join(map(str, variables)) or 'none'}."
    )
