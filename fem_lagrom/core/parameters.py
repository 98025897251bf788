"""Named parameters of equations and of the models reduced from them."""

from collections.abc import Collection, Mapping

from fem_lagrom.core.checks import finite, positive, unknown


def updated(
    values: Mapping[str, float], changes: Mapping[str, float], signed: Collection[str]
) -> dict[str, float]:
    """`values` with checked `changes`: positive ones stay so, unless they are `signed`."""
    result = {name: float(value) for name, value in values.items()}
    for name, value in changes.items():
        if name not in values:
            raise unknown("parameter", name, values)
        check = finite if name in signed else positive
        result[name] = check(f"The parameter {name}", value)
    return result


def described(values: Mapping[str, float]) -> str:
    """Such as ", reynolds=450, wind=1", for the end of a repr."""
    return "".join(f", {name}={value:g}" for name, value in values.items())
