"""Checked reading of a model's HDF5 file, which may be damaged or edited by hand.

The compiled loops do not check their indices, so every array is checked here, before it is used.
`file_layout.py` says what to read.
"""

import json
from collections.abc import Collection
from numbers import Real
from typing import Any

import h5py
import numpy as np

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.core.formulas import formula
from fem_lagrom.models.validity import Ranges

Shape = tuple[int | None, ...]
"""None stands for any length."""


class StoredGroup:
    """A group of the file. Each method gives a valid entry, or raises an error that names it."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group

    def __contains__(self, name: str) -> bool:
        return name in self._group or name in self._group.attrs

    def damaged(self, name: str, fault: str) -> InputError:
        path = f"{self._group.name}/{name}".strip("/")
        return InputError(
            f"'{self._group.file.filename}' is damaged: its '{path}' {fault}. Copy the file again, "
            "or make it anew."
        )

    def group(self, name: str) -> "StoredGroup":
        if not isinstance(self._group.get(name), h5py.Group):
            raise self.damaged(name, "is missing, or is not a group")
        return StoredGroup(self._group[name])

    def numbered(self, name: str) -> list["StoredGroup"]:
        """Return the groups name/0, name/1 and so on."""
        parent = self.group(name)
        return [parent.group(str(k)) for k in range(len(parent._group))]

    def array(self, name: str, shape: Shape, *, is_finite: bool = True) -> np.ndarray:
        """Read an array of numbers. In the expected shape, None stands for any length."""
        dataset = self._group.get(name)
        if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiu":
            raise self.damaged(name, "is missing, or is not an array of real numbers")
        found = dataset.shape or ()
        lengths = zip(shape, found, strict=False)
        if len(found) != len(shape) or any(wanted not in (None, n) for wanted, n in lengths):
            wanted = ", ".join("any" if n is None else str(n) for n in shape)
            raise self.damaged(name, f"has the shape {found}, where ({wanted}) is needed")
        require_memory(8.0 * dataset.size, f"The stored array '{name}'", "Check the file.")
        values = np.asarray(dataset[()], dtype=float)
        if is_finite and not np.isfinite(values).all():
            raise self.damaged(name, "holds NaN or infinity")
        return values

    def indices(self, name: str, shape: Shape, limit: int) -> np.ndarray:
        """Return an array of whole numbers from 0 up to, but not including, the `limit`."""
        values = self.array(name, shape)
        if (values % 1).any() or (values < 0).any() or (values >= limit).any():
            raise self.damaged(name, f"does not hold whole numbers below {limit}")
        return values.astype(np.int64)

    def _attribute(self, name: str, default: Any = None) -> Any:
        value = self._group.attrs.get(name, default)
        if value is None:
            raise self.damaged(name, "is missing")
        return value

    def number(self, name: str, default: float | None = None, *, is_finite: bool = True) -> float:
        value = self._attribute(name, default)
        if not isinstance(value, Real | np.bool_) or (is_finite and not np.isfinite(float(value))):
            raise self.damaged(name, "is not a finite number")
        return float(value)

    def positive(self, name: str, default: float | None = None) -> float:
        """Read a positive number, which may be infinite."""
        if not (value := self.number(name, default, is_finite=False)) > 0:
            raise self.damaged(name, "is not a positive number")
        return value

    def whole_number(self, name: str, default: int | None = None) -> int:
        value = self._attribute(name, default)
        if not isinstance(value, int | np.integer | np.bool_) or value < 0:
            raise self.damaged(name, "is not a whole number")
        return int(value)

    def text(self, name: str, default: str | None = None) -> str:
        """Read text from an attribute, or from a dataset that holds one string."""
        dataset = self._group.get(name)
        is_dataset = isinstance(dataset, h5py.Dataset) and dataset.shape == ()
        value = dataset[()] if is_dataset else self._attribute(name, default)
        if not isinstance(value, str | bytes):
            raise self.damaged(name, "is not text")
        return value if isinstance(value, str) else value.decode(errors="replace")

    def json(self, name: str, kind: type) -> Any:
        text = self.text(name)
        try:
            value = json.loads(text)
        except (ValueError, RecursionError):
            raise self.damaged(name, "is not valid JSON") from None
        if not isinstance(value, kind):
            raise self.damaged(name, f"is not a JSON {'list' if kind is list else 'object'}")
        return value

    def texts(self, name: str) -> tuple[str, ...]:
        values = self.json(name, list)
        if not all(isinstance(value, str) for value in values):
            raise self.damaged(name, "is not a list of strings")
        return tuple(values)

    def parameters(self) -> dict[str, float]:
        values = self.json("parameters", dict)
        if not all(map(_is_finite_number, values.values())):
            raise self.damaged("parameters", "holds a value that is not a finite number")
        return {name: float(value) for name, value in values.items()}

    def ranges(self, parameters: Collection[str]) -> Ranges:
        ranges = self.json("ranges", dict)
        for name, ends in ranges.items():
            is_pair = (
                isinstance(ends, list) and len(ends) == 2 and all(map(_is_finite_number, ends))
            )
            if name not in parameters or not is_pair or ends[0] > ends[1]:
                raise self.damaged("ranges", "does not give a low and a high value of a parameter")
        return {name: (float(low), float(high)) for name, (low, high) in ranges.items()}

    def formula(self, name: str, symbols: Collection[str]) -> str:
        """Read a formula, which may use only these `symbols`."""
        self.require_formula(name, text := self.text(name), symbols)
        return text

    def formulas(self, name: str, symbols: Collection[str]) -> tuple[str, ...]:
        for text in (texts := self.texts(name)):
            self.require_formula(name, text, symbols)
        return texts

    def integrand(
        self, symbols: Collection[str], jets: int, functions: int
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the steps and fluxes of an integrand with this many jets and data functions."""
        known = {*symbols, *(f"_j{k}" for k in range(jets)), *(f"_c{k}" for k in range(functions))}
        for k, step in enumerate(steps := self.texts("steps")):
            self.require_formula("steps", step, known)
            known.add(f"_v{k}")
        return steps, self.formulas("fluxes", known)

    def require_formula(self, name: str, text: str, symbols: Collection[str]) -> None:
        try:
            strangers = sorted(each for each in formula.symbols(text) if each not in symbols)
            if not strangers:
                formula.evaluate(text, dict.fromkeys(formula.symbols(text), 1.0))
        except (ValueError, TypeError, RecursionError, MemoryError):
            start = text if len(text) < 60 else text[:60] + "..."
            raise self.damaged(name, f"is not a formula that can be used ({start!r})") from None
        if strangers:
            raise self.damaged(name, f"is a formula in '{strangers[0][:60]}', which is not defined")


def _is_finite_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1.7e308
