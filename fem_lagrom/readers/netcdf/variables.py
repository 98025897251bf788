"""Chooses the two components of the velocity among the variables of the opened files.

It lists every pair that could be a velocity: by its usual names, by CF standard names, or by two
names that differ as u does from v. `reader.py` takes the best pair, and the user is told of the
others.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, require_memory, unknown, warn
from fem_lagrom.readers import units
from fem_lagrom.readers.netcdf import conventions
from fem_lagrom.readers.netcdf.sources import SHARED_NAME
from fem_lagrom.readers.options import ReadOptions

# These are listed in the order of preference.
_USUAL_NAMES = (
    "u v", "uo vo", "ugos vgos", "water_u water_v", "uvel vvel", "ucur vcur", "u10 v10", "ua va",
    "uwnd vwnd", "utotal vtotal", "vozocrtx vomecrty", "u_eastward v_northward", "ux uy", "vx vy",
    "uoce voce", "uos vos", "ssu ssv", "ubar vbar", "mesh2d_ucx mesh2d_ucy", "evel nvel",
    "ewct nsct",
)  # fmt: skip
_COUNTERPARTS = {
    "u": "v", "x": "y", "east": "north", "zonal": "meridional", "eastward": "northward",
}  # fmt: skip
_STATISTIC = r"(?<![a-z])(err|error|std|sdev|stdev|sd|var|variance|rms|flag|qc|accuracy|max|min)\b"
_WIND = r"wind|wnd|\b[uv]_?10+m?\b|\b[uv]as\b"
_PARTIAL = r"stokes|\bice\b|[uv]ice|\bsi[uv]\b|anomal|bolus|bottom|shear|\btide"
_PLACE_AND_UNIT = (
    "units",
    "grid_mapping",
    "mesh",
    "location",
    "cell_methods",
    "ancillary_variables",
)
_VECTOR_DIMENSIONS = r"two|three|n?comp\w*|n?dims?|vector\w*|xyz?|uvw?"


class VelocityChoice(NamedTuple):
    """The chosen components, and the datasets that hold them under these names."""

    datasets: list[Any]
    names: tuple[str, str]
    signs: tuple[float, float]
    alternatives: list[str]  # The other candidates, as the user would give them.


def is_named(dim: str, key: str) -> bool:
    """Tell whether `key` names the dimension. NEMO's depthu also answers to depth and to depthv."""
    return dim == key or (dim[:-1] in (key, key[:-1]) and dim[-1] in "uvt" and len(dim) > 2)


def _words(name: str, variable: Any) -> str:
    described = [variable.attrs.get(key, "") for key in ("standard_name", "long_name")]
    return " ".join(map(str, (name, *described))).lower().replace("_", " ")


def _may_be_velocity(name: str, variable: Any) -> bool:
    if not variable.ndim or variable.dtype.kind not in "fiu":
        return False
    if re.search(_STATISTIC, name.lower().replace("_", " ")):
        return False
    if not units.unit_of(variable):
        return bool(re.search("vel|wind|cur", _words(name, variable)))
    # This test is by the spelling alone, so that the many other variables never load Pint.
    unit = units.speed_unit(variable).lower()
    length = r"[ckm]?m|(centi|kilo|milli)?met(er|re)s?|ft|feet|px|pix|pixels?|deg|degrees?"
    rate = r"( ?/ ?| per )[a-z]+|[ .][a-z]+ ?(\^|\*\*)?-1"
    return bool(re.fullmatch(rf"({length})({rate})|knots?|kts?", unit))


def _counterparts(text: str) -> Iterator[str]:
    """Yield the names that the second component could have, with u as v, x as y, and so on."""
    for first, second in _COUNTERPARTS.items():
        for match in re.finditer(first, text):
            yield text[: match.start()] + second + text[match.end() :]
        if text.count(first) > 1:
            yield text.replace(first, second)


def _candidates(variables: Mapping[str, Any]) -> list[tuple[str, str]]:
    spelt = {name.lower(): name for name in reversed(list(variables))}
    usual = [pair for pair in map(str.split, _USUAL_NAMES) if set(pair) <= set(spelt)]
    pairs = [(spelt[first], spelt[second]) for first, second in usual]

    standard = {name: str(v.attrs.get("standard_name", "")) for name, v in variables.items()}
    for name, text in standard.items():
        if re.fullmatch(r"\w*(velocity|wind)\w*", text):
            # On a staggered grid, CROCO ends the names with at_u_location and at_v_location.
            wanted = set(_counterparts(text.replace("_at_u_", "_at_v_"))) - {text}
            partners = [other for other in variables if standard[other] in wanted]
            partners.sort(key=lambda other: -SequenceMatcher(None, name, other).ratio())
            pairs += [(name, other) for other in partners[:1]]

    speeds = {n.lower(): n for n, variable in variables.items() if _may_be_velocity(n, variable)}
    for lower, name in speeds.items():
        pairs += [(name, speeds[other]) for other in _counterparts(lower) if other in speeds]

    distinct: list[tuple[str, str]] = []
    for pair in pairs:
        if not any(name in earlier for earlier in distinct for name in pair):
            distinct.append(pair)
    return distinct


def is_wind(name: str, variable: Any) -> bool:
    return bool(re.search(_WIND, _words(name, variable)))


def _rank(name: str, variable: Any) -> int:
    """Rank currents before winds, and both before a part of the motion such as the Stokes drift."""
    return 2 if re.search(_PARTIAL, _words(name, variable)) else int(is_wind(name, variable))


def _is_on_a_network(variables: Mapping[str, Any], name: str) -> bool:
    """Tell whether the variable lies on a one-dimensional UGRID mesh, such as a canal network."""
    mesh = variables.get(str(variables[name].attrs.get("mesh")))
    return mesh is not None and mesh.attrs.get("topology_dimension") == 1


def _vector_dimension(variable: Any, is_named_by_user: bool) -> str | None:
    short = [str(dim) for dim in variable.dims if variable.sizes[dim] in (2, 3)]
    named = [dim for dim in short if re.fullmatch(_VECTOR_DIMENSIONS, dim.lower())]
    return next(iter(named or (short[::-1] if is_named_by_user else [])), None)


def _split_vectors(dataset: Any, wanted: Sequence[str]) -> Any:
    """Give each component of a vector variable a variable of its own, such as hvel[0]."""
    for name, variable in dataset.variables.items():
        is_wanted = any(re.fullmatch(rf"-?{re.escape(str(name))}(\[\d\])?", w) for w in wanted)
        is_whole = is_wanted and (len(wanted) == 1 or name not in (w.lstrip("-") for w in wanted))
        dim = _vector_dimension(variable, is_whole)
        if dim and (is_whole or (not wanted and _may_be_velocity(str(name), variable))):
            parts = {f"{name}[{k}]": variable.isel({dim: k}) for k in range(variable.sizes[dim])}
            encoding = dataset.encoding
            dataset = dataset.drop_vars(name).assign(parts)
            dataset.encoding = encoding
    return dataset


def _from_speed_and_direction(dataset: Any) -> Any:
    """Add east and north components for each speed that has a direction, by CF's standard names.

    Directions are clockwise from north. These components are computed for all times at once.
    """
    by_standard_name = {str(v.attrs.get("standard_name")): v for v in dataset.data_vars.values()}
    for standard_name, direction in by_standard_name.items():
        match = re.fullmatch(r"(\w+?)(?:_velocity)?_(to|from)_direction", standard_name)
        if not match or (speed := by_standard_name.get(f"{match[1]}_speed")) is None:
            continue
        require_memory(48.0 * speed.size, f"'{speed.name}'", "Give fewer times or levels.")
        is_radians = units.unit_of(direction).startswith("rad")
        conventions.require_velocity(speed, dataset)
        is_valid = conventions.is_valid(direction.variable, direction)
        is_valid = is_valid & conventions.is_valid(speed.variable, speed)
        angle = direction.variable.where(is_valid) * (1.0 if is_radians else np.pi / 180)
        angle = angle + (np.pi if match[2] == "from" else 0.0)
        kept = {k: v for k, v in speed.attrs.items() if k in _PLACE_AND_UNIT}
        for name, part in (("eastward", np.sin(angle)), ("northward", np.cos(angle))):
            component = speed.variable * part
            component.attrs = kept | {"standard_name": f"{name}_{match[1]}_velocity"}
            dataset[f"{name}_{speed.name}"] = component
    return dataset


def _variables(datasets: Sequence[Any]) -> dict[str, Any]:
    return {str(name): d.variables[name] for d in datasets for name in d.data_vars}


def _named_choice(
    datasets: list[Any], variables: Mapping[str, Any], given: Sequence[str]
) -> VelocityChoice:
    if len(given) == 1 and f"{given[0]}[1]" in variables:
        given = [f"{given[0]}[0]", f"{given[0]}[1]"]
    names = [name if name in variables else name.removeprefix("-") for name in given]
    for name in names:
        if name not in variables:
            raise unknown("variable", name, variables)
    if len(names) != 2 or names[0] == names[1]:
        raise _no_velocity(variables)
    first, second = (1.0 if name == text else -1.0 for name, text in zip(names, given, strict=True))
    return VelocityChoice(datasets, (names[0], names[1]), (first, second), [])


def _no_velocity(variables: Mapping[str, Any]) -> InputError:
    return InputError(
        "Name the two velocity components, as in `velocity='u,v'`; if each has a file of its own, "
        f"give both files. The variables are: {', '.join(variables) or 'none'}."
    )


def _require_no_twin(pairs: Sequence[tuple[str, str]], variables: Mapping[str, Any]) -> None:
    """Refuse to take the first pair if other groups, or kinds of level, have one of its name."""
    names = [variables[pair[0]].encoding.get(SHARED_NAME) for pair in pairs]
    twins = [",".join(pair) for pair, name in zip(pairs, names, strict=True) if name == names[0]]
    if len({variables[u].attrs.get("GRIB_typeOfLevel") for u, _ in pairs} - {None}) > 1:
        raise InputError(
            "The files hold a velocity on several kinds of level. Choose with `velocity` from "
            f"{' or '.join(map(','.join, pairs))}."
        )
    if names[0] and len(twins) > 1:
        raise InputError(
            f"The files hold '{names[0]}' in several groups. Choose with `velocity` from "
            f"{' or '.join(twins)}. If the groups divide one run in time, give a list of their "
            "xarray Datasets."
        )


def choose_velocity(datasets: Sequence[Any], options: ReadOptions) -> VelocityChoice:
    """Choose the pair that `options.velocity` names, or else the likeliest one."""
    given = [str(name) for name in options.velocity or ()]
    datasets = [_split_vectors(dataset, given) for dataset in datasets]
    variables = _variables(datasets)
    lacks_components = given[0] not in variables if given else not _candidates(variables)
    if lacks_components:
        variables = _variables(datasets := list(map(_from_speed_and_direction, datasets)))
    if given:
        return _named_choice(datasets, variables, given)

    pairs = _candidates(variables)
    pairs += [(name, f"{name[:-3]}[1]") for name in variables if name.endswith("[0]")]
    pairs = [pair for pair in pairs if not _is_on_a_network(variables, pair[0])]
    if not pairs:
        raise _no_velocity(variables)
    pairs.sort(key=lambda pair: _rank(pair[0], variables[pair[0]]))

    def has_levels(pair: tuple[str, str]) -> bool:
        dims = [str(dim) for dim in variables[pair[0]].dims]
        return all(any(is_named(dim, key) for dim in dims) for key in options.select)

    # To select a level is also to choose among the velocities: only some have that dimension.
    best, *alternatives = [pair for pair in pairs if has_levels(pair)] or pairs[:1]
    conventions.require_usual_directions(best, variables)
    _require_no_twin([best, *alternatives], variables)
    if alternatives:
        listed = " or ".join(",".join(pair) for pair in alternatives[:4]) + " ..." * (
            len(alternatives) > 4
        )
        warn(
            f"The files hold more than one velocity. '{best[0]}' and '{best[1]}' are used, and not "
            f"{listed}. Choose with `velocity`, as in `velocity='{best[0]},{best[1]}'`."
        )
    others = [",".join(pair) for pair in pairs if pair != best]
    return VelocityChoice(datasets, best, (1.0, 1.0), others)
