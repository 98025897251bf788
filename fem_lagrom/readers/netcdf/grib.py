"""Opens GRIB files through cfgrib, and obeys or refuses the keys that cfgrib ignores.

cfgrib lays each parameter's messages out in a table of cycles, steps and levels. It takes the grid
from the first message, pads the table with NaN, and keeps the first of two messages for one place.
So the messages' own headers are read here too.
"""

import logging
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_lagrom.core.storage.files import PathLike
from fem_lagrom.readers.netcdf.conventions import REFUSAL

Header = dict[str, Any]

_VARIABLE_KEYS = ("paramId", "typeOfLevel", "stepType", "dataType", "numberOfPoints")
_FIELD_KEYS = ("time", "valid_time", "level:float", "bottomLevel", "number")
_VALUE_KEYS = ("md5DataSection", "referenceValue", "binaryScaleFactor")
_GRID_KEYS = ("gridType", "md5GridSection", "scanningMode:int")
# The bits of the scanning mode, from flag table 3.4 of GRIB 2. The last four offset some rows.
_WESTWARD, _NORTHWARD, _BY_COLUMNS, _ALTERNATING, _OFFSET_ROWS = 128, 64, 32, 16, 15


def _header(message: Any) -> Header:
    import cfgrib

    fields = cfgrib.messages.ComputedKeysAdapter(message, cfgrib.COMPUTED_KEYS)
    keys = (*_VARIABLE_KEYS, *_FIELD_KEYS, *_GRID_KEYS, *_VALUE_KEYS)
    header = {key: fields.get(key) for key in keys}
    header["middle"] = header["valid_time"]
    if header["stepType"] == "avg":
        message["stepUnits"] = "s"
        header["middle"] -= (message["endStep:int"] - message["startStep:int"]) / 2
    return header


def _is_scanning_followed(header: Header) -> bool:
    """Tell whether ecCodes and cfgrib, with `_in_grid_order`, put each value in its place."""
    mode = header["scanningMode:int"] or 0
    grid = header["gridType"]
    if mode & (_BY_COLUMNS | _OFFSET_ROWS):
        return False
    if grid in ("regular_ll", "regular_gg"):
        return True
    if grid.startswith("rotated"):
        return not mode & _ALTERNATING
    if grid.startswith(("reduced", "unstructured")):
        return not mode & (_WESTWARD | _ALTERNATING)
    return mode == _NORTHWARD  # On a projection, ecCodes counts up x and y from the first point.


def _cause_of_refusal(headers: Sequence[Header]) -> str | None:
    first = headers[0]
    if first["stepType"] not in ("instant", "avg"):
        return f"has the step type '{first['stepType']}'. Name a velocity with `velocity`"
    if len({header["md5GridSection"] for header in headers}) > 1:
        return "has messages on different grids. Keep those of one, as grib_copy does"
    if not _is_scanning_followed(first):
        return (
            f"has the scanning mode {first['scanningMode:int']} on a {first['gridType']} grid, "
            "which is not followed. Store it row by row, from the south-west corner"
        )
    fields = {tuple(header[key] for key in _FIELD_KEYS) for header in headers}
    contents = {tuple(h[key] for key in _FIELD_KEYS + _VALUE_KEYS) for h in headers}
    if len(contents) > len(fields):
        return "has different messages for one time and level. Keep one, as grib_copy does"
    return None


def _in_grid_order(dataset: Any, header: Header) -> Any:
    """Make the longitudes follow the values, and a turned grid's indices follow its x and y."""
    mode = header["scanningMode:int"] or 0
    if "x" in dataset.dims:
        x = slice(None, None, -1 if mode & _WESTWARD else 1)
        y = slice(None, None, 1 if mode & _NORTHWARD else -1)
        return dataset.isel(x=x, y=y)
    if "longitude" in dataset.dims and mode & _WESTWARD:
        attributes = next(iter(dataset.data_vars.values())).attrs
        first, last = (
            attributes[f"GRIB_longitudeOf{n}GridPointInDegrees"] for n in ("First", "Last")
        )
        width = (first - last) % 360 or 360
        longitudes = np.linspace(first, first - width, dataset.sizes["longitude"])
        return dataset.assign_coords(longitude=("longitude", longitudes, dataset.longitude.attrs))
    return dataset


def _with_true_times(dataset: Any, headers: Sequence[Header]) -> Any:
    """Give a mean the middle of its interval, and give no time to the padding of the table."""
    middles = {(header["time"], header["valid_time"]): header["middle"] for header in headers}
    ends = dataset["valid_time"].variable
    starts = dataset["time"].variable.set_dims(ends.sizes)
    keys = zip(starts.values.flat, ends.values.flat, strict=True)
    times = np.reshape([middles.get(key, np.nan) for key in keys], ends.shape)
    return dataset.assign_coords(valid_time=(ends.dims, times, ends.attrs))


def _corrected_dataset(dataset: Any, name: str, headers: Sequence[Header]) -> Any:
    """Return a dataset of one variable, given the headers of all the messages of its parameter."""
    attributes = dataset[name].attrs
    stated = {
        key: attributes[f"GRIB_{key}"] for key in _VARIABLE_KEYS if f"GRIB_{key}" in attributes
    }
    own = [header for header in headers if stated.items() <= header.items()]
    dataset = _with_true_times(_in_grid_order(dataset[[name]], own[0]), own)
    if cause := _cause_of_refusal(own):
        dataset.variables[name].encoding[REFUSAL] = cause
    return dataset


def datasets_in(path: PathLike, decoding: dict[str, Any]) -> list[Any]:
    """Open a dataset for each parameter, kind of level and type of step."""
    import cfgrib

    log = logging.getLogger("cfgrib")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        # By default cfgrib would leave an index beside the user's file.
        with tempfile.TemporaryDirectory() as folder:
            backend = {"indexpath": f"{folder}/{{short_hash}}.idx", "errors": "raise"}
            datasets = cfgrib.open_datasets(str(path), backend, cache=False, **decoding)
    finally:
        log.setLevel(level)
    if not datasets:
        raise ValueError("it holds no field")
    headers = defaultdict(list)
    for _, message in cfgrib.FileStream(str(path), errors="raise").items():
        headers[message["paramId"]].append(_header(message))
    return [
        _corrected_dataset(dataset, name, headers[variable.attrs["GRIB_paramId"]])
        for dataset in datasets
        for name, variable in dataset.data_vars.items()
    ]


def label(variable: Any) -> str:
    """Return what tells a variable from others of its parameter, such as maxWind or surface_avg."""
    step = variable.attrs.get("GRIB_stepType", "instant")
    return variable.attrs.get("GRIB_typeOfLevel", "") + ("" if step == "instant" else f"_{step}")
