"""Named parameters, which equations and their reduced models check in the same way."""

from collections.abc import Collection, Mapping

from fem_lagrom.core.checks import finite, positive, unknown


def changed_parameters(
    values: Mapping[str, float], changes: Mapping[str, float], signed: Collection[str]
) -> dict[str, float]:
    """Return the `values` with the `changes`, which must be positive unless they are `signed`."""
    result = {name: float(value) for name, value in values.items()}
    for name, value in changes.items():
        if name not in values:
            raise unknown("parameter", name, values)
        check = finite if name in signed else positive
        result[name] = check(f"The parameter {name}", value)
    return result


def parameters_text(values: Mapping[str, float]) -> str:
    """Return text such as ", reynolds=450, wind=1", for the end of a repr."""
    return "".join(f", {name}={value:g}" for name, value in values.items())
