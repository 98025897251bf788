"""The attributes of the CF conventions that change what a variable's values mean.

Each is obeyed or refused. xarray obeys packing and declared fill values, and `coordinates.py` the
grid mappings. The manual's page on files has the whole table.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError

REFUSAL = "cause_of_refusal"
"""The key under which the opener of a file notes, in a variable's encoding, why it is unusable."""

MODEL_MASKS = r"(wetdry_)?mask_(u|v|rho)|wet_(u|v)|mask[WS]"  # Each is 0 on land.

_AVERAGES = {"point", "mean", "median", "mode", "mid_range", "average"}
_HUGE = 1e18  # Larger values are fill values, such as NetCDF's default for floats.
_DEFAULT_FILLS = {"int16": -32_767, "uint16": 65_535, "int32": -2_147_483_647}
_BAD = re.compile(
    r"(?i)(?<!not_)(?<![a-z])(bad|fail(ed)?|invalid|missing|rejected|land|dry|no_data)(?![a-z])"
)
_LAND = re.compile(r"(?i)^(dry_)?land(_(point|cell|mask|surface)s?)?$")
_WATER_DEPTHS = r"(?i)(\w+_)?water_?depth|sea_floor_depth_below_sea_surface"  # Names or CF's.
_OTHER_WAYS = ("westward|southward|northward", "westward|southward|eastward")  # For u and for v.


def calendar_of(time: Any) -> str:
    """Return the calendar of a time variable. `Clock` refuses those that it does not know."""
    attributes = time.encoding | time.attrs
    if "month_lengths" in attributes:
        return "month_lengths"
    if re.search("leap_seconds: *utc", str(attributes.get("units_metadata"))):
        return "utc"
    return str(attributes.get("calendar", attributes.get("calendar_type", "standard")))


def _cell_methods(variable: Any) -> list[tuple[set[str], str]]:
    """List the names and the method of each entry, as in "lat: lon: mean time: point"."""
    text = re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))
    entries = re.findall(r"((?:\w+: *)+)(\w+)", text)
    return [(set(re.findall(r"\w+", names)), method.lower()) for names, method in entries]


def is_time_mean(velocity: Any, time_names: Collection[str | None]) -> bool:
    """Tell whether each value stands for an interval of time, and not for an instant."""
    return any(
        method != "point" and not names.isdisjoint(time_names)
        for names, method in _cell_methods(velocity)
    )


def _cause_of_refusal(velocity: Any, dataset: Any) -> str | None:
    about = velocity.encoding | velocity.attrs
    if REFUSAL in about:
        return about[REFUSAL]
    for names, method in _cell_methods(velocity):
        if method not in _AVERAGES:
            return (
                f"is a {method} over {' and '.join(sorted(names))} by its cell_methods, and so no "
                "velocity. Name another pair with `velocity`"
            )
    modifier = str(about.get("standard_name", "")).partition(" ")[2]
    if modifier in ("standard_error", "status_flag", "number_of_observations", "detection_minimum"):
        return f"is a {modifier} by its standard_name. Name another pair with `velocity`"
    if "flag_values" in about or "flag_masks" in about:
        return "holds flags, and so no velocity. Name another pair with `velocity`"
    if "coordinate_interpolation" in about:
        return "has only tie points of its coordinates. Expand them first, as cf-python does"
    if any("compress" in dataset[dim].attrs for dim in velocity.dims if dim in dataset.variables):
        return "is compressed by gathering. Expand it first, as cf_xarray.encoding does"
    for variable in dataset.variables.values():
        is_count = variable.attrs.get("sample_dimension") in velocity.dims
        is_index = "instance_dimension" in variable.attrs and variable.dims[0] in velocity.dims
        if (is_count and variable.size > 1) or is_index:
            return "is a ragged array of samples. Give a field, or the series of one station"
    return None


def require_velocity(velocity: Any, dataset: Any) -> None:
    """Refuse a variable whose attributes say that its values are not plainly a velocity."""
    if cause := _cause_of_refusal(velocity, dataset):
        raise InputError(f"'{velocity.name}' {cause}.")


def require_usual_directions(names: Sequence[str], variables: Mapping[str, Any]) -> None:
    """Refuse a pair that was chosen by its names, if its standard names point other ways."""
    for name, others in zip(names, _OTHER_WAYS, strict=True):
        if way := re.search(others, str(variables[name].attrs.get("standard_name"))):
            raise InputError(
                f"'{name}' points {way[0]} by its standard_name. Give the components toward east "
                "and north with `velocity`, in which a minus sign reverses one, as in u,-v."
            )


def _valid_range(variable: Any) -> list[float]:
    """Return the least and the greatest valid value, after unpacking."""
    attributes = variable.attrs
    packing = variable.encoding
    limits = [attributes.get("valid_min"), attributes.get("valid_max")]
    if np.size(attributes.get("valid_range")) == 2:
        limits = list(attributes["valid_range"])
    scale = packing.get("scale_factor", 1.0)
    offset = packing.get("add_offset", 0.0)
    bounds = [-_HUGE, _HUGE]
    for side, limit in enumerate(limits):
        if isinstance(limit, np.integer) and str(packing.get("_Unsigned")).lower() == "true":
            limit = int(limit) % 2 ** (8 * np.dtype(packing["dtype"]).itemsize)
        if isinstance(limit, int | np.integer) and {"scale_factor", "add_offset"} & set(packing):
            # Whole numbers bound the packed values. Half a step allows for rounding.
            bounds[side if scale > 0 else 1 - side] = (int(limit) + side - 0.5) * scale + offset
        elif isinstance(limit, float | int | np.number):
            bounds[side] = float(limit)
    return bounds


def is_valid(values: np.ndarray, variable: Any) -> np.ndarray:
    """Apply the rules of CF and NetCDF that xarray leaves out: valid ranges and default fills."""
    least, greatest = _valid_range(variable)
    is_kept = (values >= least) & (values <= greatest)
    packing = variable.encoding
    fill = _DEFAULT_FILLS.get(np.dtype(packing.get("dtype", float)).name)
    if fill and packing.get("_FillValue") is None:
        packed = (values - packing.get("add_offset", 0.0)) / packing.get("scale_factor", 1.0)
        is_kept &= np.abs(packed - fill) > max(0.5, 1e-6 * abs(fill))
    return is_kept


def flag_variables(velocity: Any, dataset: Any) -> list[str]:
    """Return the names of the velocity's ancillary variables that hold flags."""
    names = str((velocity.encoding | velocity.attrs).get("ancillary_variables", "")).split()
    return [n for n in names if n in dataset.variables and "flag_meanings" in dataset[n].attrs]


def is_water_depth(name: str, variable: Any) -> bool:
    names = name, str(variable.attrs.get("standard_name"))
    return any(re.fullmatch(_WATER_DEPTHS, each) for each in names)


def is_land_mask(variable: Any) -> bool:
    """Tell whether the variable's attributes say that it marks the land or the sea."""
    if variable.attrs.get("standard_name") in ("land_binary_mask", "sea_binary_mask"):
        return True
    return any(map(_LAND.search, str(variable.attrs.get("flag_meanings", "")).split()))


def is_sea(values: np.ndarray, mask: Any) -> np.ndarray:
    """Mark the values of a mask that stand for water. Unless it says otherwise, land is 0."""
    is_roms = re.fullmatch(MODEL_MASKS, str(mask.name)) or mask.attrs.get("option_0") == "land"
    if is_roms:  # CROCO calls its mask a land_binary_mask, although that is 1 in water.
        return values > 0.5
    if mask.attrs.get("standard_name") == "land_binary_mask":
        return ~(values > 0.5)
    if is_land_mask(mask) and "flag_meanings" in mask.attrs:
        return ~is_flagged(values, mask, _LAND)
    return values > 0


def is_flagged(values: np.ndarray, flags: Any, wanted: re.Pattern[str] = _BAD) -> np.ndarray:
    """Mark the flags with a `wanted` meaning, which by default is bad, missing or the like."""
    meanings = str(flags.attrs["flag_meanings"]).split()
    masks = _whole_numbers(flags.attrs.get("flag_masks", [-1] * len(meanings)))
    codes = _whole_numbers(flags.attrs.get("flag_values", flags.attrs.get("flag_masks", [])))
    if not len(meanings) == len(masks) == len(codes):
        raise InputError(
            f"The flag_meanings '{' '.join(meanings)}' do not match their flag_values. Correct "
            "them, or ignore the flags with `land='missing'`."
        )
    bits = np.nan_to_num(values).astype(int)
    is_marked = np.zeros(values.shape, bool)
    for meaning, mask, code in zip(meanings, masks, codes, strict=True):
        if wanted.search(meaning):
            is_marked |= (bits & mask) == code
    return is_marked & ~np.isnan(values)


def _whole_numbers(attribute: Any) -> list[int]:
    """Read an array of numbers, which some writers store as text."""
    numbers = re.findall(r"-?\d+", attribute) if isinstance(attribute, str) else np.ravel(attribute)
    return [int(number) for number in numbers]
