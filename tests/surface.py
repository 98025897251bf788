"""The public names, each with its arguments if it has any. As a script it prints them as JSON."""

import inspect
import json

import fem_lagrom
from fem_lagrom import forms, meshes
from fem_lagrom.study import case

MADE_BY_OTHER_CALLS = ("Basis", "ReducedModel", "Trajectory")


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default).split(" at ")[0]]
        for p in parameters
    ]


def public_surface():
    found = {}
    for module in (fem_lagrom, forms, meshes):
        for name in module.__all__:
            value = getattr(module, name)
            found[name] = None if name in MADE_BY_OTHER_CALLS else arguments(value)
            members = [*dir(value), *getattr(value, "__dataclass_fields__", ())]
            for member in members if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = arguments(getattr(value, member, None))
    for name, kind in vars(case).items():
        if inspect.isclass(kind) and issubclass(kind, case.Section):
            found |= {f"case: {name}.{key}": None for key in kind.model_fields}
    return found


if __name__ == "__main__":
    entries = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in public_surface().items())
    print("{", ",\n".join(entries), "}", sep="\n")
