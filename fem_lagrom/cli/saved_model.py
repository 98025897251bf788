"""Opens the saved model that a command works on, with the changes of --set and --inputs."""

import math
import warnings
from pathlib import Path

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.formulas.table import Table, symbol_values
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.readers.signal_tables import read_signals


def changed_model(
    path: Path, settings: list[str] | None, table: Path | None
) -> tuple[ReducedModel, float]:
    """Return the model, and the time up to which its inputs are known."""
    model = ReducedModel.load(path)
    values = _numbers(settings or [])
    for name in values.keys() - symbol_values(model).keys():
        raise unknown(
            "parameter or input" if model.inputs else "parameter", name, symbol_values(model)
        )
    constants = {name: values.pop(name) for name in model.inputs if name in values}
    signals = _signals(table, model, constants) if table else {}
    with warnings.catch_warnings():  # The run gives this warning, and once is enough.
        warnings.filterwarnings("ignore", ".* is outside the range of this model", LimitWarning)
        model = model.with_parameters(**values)
    if constants or signals:
        # Only the run knows which part of each signal counts, and it warns of that part.
        with warnings.catch_warnings(action="ignore", category=LimitWarning):
            model = model.with_inputs(**constants, **signals)
    return model, min((signal.points[-1] for signal in signals.values()), default=math.inf)


def _numbers(settings: list[str]) -> dict[str, float]:
    """Read the values of --set. A name may start with "parameters.", as it does in a case."""
    values = {}
    for setting in settings:
        key, _, text = setting.partition("=")
        try:
            values[key.strip().removeprefix("parameters.")] = float(text)
        except ValueError:
            raise InputError(f"--set takes NAME=NUMBER, not '{setting}'.") from None
    return values


def _signals(table: Path, model: ReducedModel, constants: dict[str, float]) -> dict[str, Table]:
    """Read every input that is not among the `constants`, so that a wrong title loses none."""
    names = [name for name in model.inputs if name not in constants]
    if not names:
        cause = (
            "--set gives all of this model's inputs" if constants else "This model has no inputs"
        )
        raise InputError(f"{cause}, so leave out --inputs.")
    signals = read_signals(table, names)
    first = signals[names[0]].points[0]
    if first > model.start and not math.isclose(first, model.start):
        raise InputError(
            f"'{table}' begins at t = {first:g}, but the model starts at t = {model.start:g}. Add "
            "a row for that time."
        )
    return signals
