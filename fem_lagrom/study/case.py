"""Case files: their keys, defaults and limits. `problem.py` turns a loaded case into objects."""

import tomllib
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    model_validator,
)

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.limits import LIMITS, require_within_limit
from fem_lagrom.core.storage.files import decode_text, existing_file, format_version
from fem_lagrom.study.registry import BASES, CLOSURES

_BUILT_IN = Path(__file__).with_name("cases")


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


def _listed(value: Any) -> list[Any]:
    values = value if isinstance(value, list) else [value]
    return [item for k, item in enumerate(values) if item not in values[:k]]


def _one_of(*names: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        if value not in names:
            raise ValueError(f"it should be one of {', '.join(map(repr, names))}")
        return value

    return BeforeValidator(check)


_number = BeforeValidator(_not_boolean)
_list = BeforeValidator(_listed)
Number = Annotated[float, _number]
Positive = Annotated[float, Field(gt=0), _number]
NotNegative = Annotated[float, Field(ge=0), _number]
Rank = Annotated[int, Field(ge=1, le=500), _number]
BasisName = Annotated[str, _one_of(*BASES)]
ClosureName = Annotated[str, _one_of("none", *CLOSURES)]
Projection = Literal["l2", "energy"]
Regime = Literal["reconstructive", "predictive"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class EquationSection(Section):
    name: str
    degree: Annotated[int, Field(ge=1, le=8), _number] | None = None


class MeshSection(Section):
    builder: str | None = None
    arguments: dict[str, Any] = {}
    file: str | None = None
    width: Positive | None = None


class SnapshotsSection(Section):
    start: NotNegative = 0.0
    stop: Positive = 1.0
    count: Annotated[int, Field(ge=2, le=20_000), _number] = 101
    scheme: Literal["explicit", "imex", "implicit"] | None = None
    tolerance: Annotated[float, Field(ge=1e-13, le=0.1), _number] = 1e-5
    absolute_tolerance: NotNegative | None = None
    step: Positive | None = None
    perturbation: NotNegative = 0.0
    solver_parameters: dict[str, Any] = {}


class DataSection(Section):
    file: str | Annotated[list[str], Field(min_length=1)]
    state: str | dict[str, str] | None = None
    ftle: str | None = None
    times: list[Number] | None = None


class FtleSection(Section):
    horizon: Number
    kind: Literal["ftle", "ile", "lavd"] = "ftle"
    steps: Annotated[int, Field(ge=1, le=100_000), _number] = 40
    resolution: Annotated[int, Field(ge=1, le=12), _number] | None = None


class Recipe(Section):
    """One further model, in addition to all the combinations that [models] lists."""

    basis: BasisName
    r: Rank
    alpha: NotNegative = 1.0
    projection: Projection = "l2"
    closure: ClosureName = "none"
    refine: Annotated[int, Field(ge=1, le=100), _number] = 1
    forecast_only: bool = False


class CoarseSection(Section):
    """The case's equation on a coarser mesh, or at a lower degree, as one more model."""

    arguments: dict[str, Any] = {}
    file: str | None = None
    degree: Annotated[int, Field(ge=1, le=8), _number] | None = None
    tolerance: Annotated[float, Field(ge=1e-13, le=0.1), _number] = 1e-2
    forecast_only: bool = False


class ModelsSection(Section):
    bases: Annotated[list[BasisName], Field(min_length=1), _list] = ["l2", "lambda", "alpha"]
    alpha: Annotated[list[NotNegative | Literal["auto"]], Field(min_length=1), _list] = [1.0]
    r: Annotated[list[Rank], Field(min_length=1), _list] = [5, 10]
    closures: Annotated[list[ClosureName], Field(min_length=1), _list] = ["none"]
    projections: Annotated[list[Projection], Field(min_length=1), _list] = ["l2"]
    regimes: Annotated[list[Regime], Field(min_length=1), _list] = ["reconstructive", "predictive"]
    train_until: Number | None = None
    subtract_mean: bool | None = None
    step: Positive | None = None
    ensemble: Annotated[int, Field(ge=1, le=1000), _number] = 1
    forecast_lead: Positive | None = None
    subgrid_ftle: bool = False
    quadrature_tolerance: Annotated[float, Field(ge=0, lt=1), _number] = 1e-5
    extra: Annotated[list[Recipe], _list] = []
    coarse: Annotated[list[CoarseSection], _list] = []


class ForecastSection(Section):
    starts: Annotated[int, Field(ge=0, le=10_000), _number] | None = None
    horizons: Annotated[int, Field(ge=1, le=100), _number] = 3
    members: Annotated[int, Field(ge=2, le=1000), _number] = 8


class SweepSection(Section):
    parameter: str
    train: Annotated[list[Number], Field(min_length=1), _list]
    test: Annotated[list[Number], _list] = []

    @property
    def values(self) -> list[float]:
        return sorted({*self.train, *self.test})


class ReduceSection(Section):
    """The settings of `fem-lagrom reduce`. A study ignores them."""

    parameters: dict[str, tuple[Number, Number]] = {}
    inputs: dict[str, tuple[Number, Number]] = {}
    tolerance: Annotated[float, Field(gt=0, lt=1), _number] = 0.01
    budget: Annotated[int, Field(ge=2), _number] | None = None
    max_rank: Rank = 100
    ftle: bool = False


class ReportSection(Section):
    movie: bool = False
    paper: bool = False


class Case(Section):
    """The settings of a study. docs/cases.md explains every key."""

    format_version: Annotated[int, Field(ge=1), _number] = 1
    title: str = "Study"
    seed: Annotated[int, Field(ge=0, lt=2**63), _number] = 0
    equation: EquationSection | None = None
    parameters: dict[str, Number] = {}
    mesh: MeshSection = MeshSection()
    snapshots: SnapshotsSection = SnapshotsSection()
    data: DataSection | None = None
    ftle: FtleSection | None = None
    models: ModelsSection = ModelsSection()
    forecast: ForecastSection = ForecastSection()
    sweep: SweepSection | None = None
    reduce: ReduceSection = ReduceSection()
    report: ReportSection = ReportSection()
    _file: Path = PrivateAttr(default=Path("case.toml"))

    @property
    def file(self) -> Path:
        """The TOML file from which the case was loaded."""
        return self._file

    @property
    def is_built_in(self) -> bool:
        return self._file.parent == _BUILT_IN.resolve()

    def path(self, name: str) -> Path:
        """Resolve a path of the case, which is relative to the case file."""
        return self._file.parent / Path(name).expanduser()

    @model_validator(mode="before")
    @classmethod
    def _eulerian_by_default(cls, content: Any) -> Any:
        """With no Lagrangian field, the default bases are those that need none."""
        data = content.get("data")
        models = content.get("models", {})
        has_field = data.get("ftle") if isinstance(data, dict) else content.get("ftle")
        if has_field or not isinstance(models, dict):
            return content
        return content | {"models": {"bases": ["l2"]} | models}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse keys that contradict each other."""
        if self.equation is None:
            self._require_only_data()
        elif self.data and self.data.state is None:
            raise ValueError("The case has no 'data.state'. Name the field that the files hold")
        meshes = sum(source is not None for source in (self.mesh.builder, self.mesh.file))
        if meshes > 1 or not (meshes or self.data):
            raise ValueError("Give one of mesh.builder and mesh.file, or [data] with its own mesh")
        if self.sweep and self.data:
            raise ValueError("A [sweep] runs the full model, so it cannot go with [data]")
        if self.mesh.width and not self.mesh.file:
            raise ValueError("mesh.width rescales a mesh.file; remove it or name a file")
        if self.snapshots.stop <= self.snapshots.start:
            raise ValueError("snapshots.stop must be later than snapshots.start")
        if self.ftle and self.ftle.horizon == 0:
            raise ValueError(
                "ftle.horizon must not be zero; make it positive, or negative to look back"
            )
        has_field = self.data.ftle if self.data else self.ftle
        if not has_field and {"lambda", "alpha"} & set(self.models.bases):
            source = "data.ftle" if self.data else "an [ftle] section with a horizon"
            raise ValueError(f"The lambda and alpha bases need {source}; or change models.bases")
        return self

    def _require_only_data(self) -> None:
        """Without an equation the models are inferred, so nothing may ask for a projection."""
        if self.data is None:
            raise ValueError(
                "The case has no 'equation'. Add it, or add [data] to infer models from; "
                "`fem-lagrom init` prints examples"
            )
        models = self.models
        plain = ("none", "l2", 1)
        needs_equation = {
            "[parameters]": self.parameters,
            "[mesh]": self.mesh != MeshSection(),
            "models.closures": models.closures != ["none"],
            "models.projections": models.projections != ["l2"],
            "models.step": models.step,
            "models.coarse": models.coarse,
            "alpha = 'auto'": "auto" in models.alpha,
            "a closure, a projection or refine in models.extra": any(
                (each.closure, each.projection, each.refine) != plain for each in models.extra
            ),
        }
        for key in (key for key, is_given in needs_equation.items() if is_given):
            raise ValueError(f"With no [equation] the models are inferred, so leave out {key}")


def require_few_enough_steps(case: Case, first: float, last: float) -> None:
    """Refuse fixed steps that are too short for snapshots from the time `first` to `last`."""
    if case.snapshots.step and not case.data:
        end = last + max(case.ftle.horizon, 0) if case.ftle else last
        require_within_limit("steps", end / case.snapshots.step, "Raise snapshots.step.")
    if case.models.step:
        require_within_limit("steps", (last - first) / case.models.step, "Raise models.step.")


def _too_deep() -> InputError:
    return InputError(
        f"The case has more than the limit of {LIMITS['levels of nesting']} levels of nesting. "
        "Look for brackets or dots that are repeated by mistake."
    )


def _require_shallow(content: Any) -> None:
    """Refuse tables and lists that are nested so deeply that reading them would overflow."""
    level = [content]
    for _ in range(LIMITS["levels of nesting"] + 1):
        tables = [each.values() for each in level if isinstance(each, Mapping)]
        lists = [each for each in level if isinstance(each, list | tuple)]
        level = [item for each in tables + lists for item in each]
    if level:
        raise _too_deep()


def _parsed_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise _too_deep() from None


def built_in_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUILT_IN.glob("*.toml"))}


def parse_setting(setting: str) -> tuple[str, Any]:
    """Parse KEY=VALUE, where VALUE is TOML, a list without brackets, or plain text."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes KEY=VALUE, not '{setting}'.")
    for spelling in (text, f"[{text}]") if text.strip() else ():
        try:
            return key.strip(), _parsed_toml(f"value = {spelling}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return key.strip(), text


def _as_list(text: str) -> list[Any]:
    """Parse words and numbers between commas, with or without brackets."""
    return [parse_setting(f"item={item.strip()}")[1] for item in text.strip("[] ").split(",")]


def sections() -> dict[str, type[Section]]:
    kinds = {
        name: (*get_args(f.annotation), f.annotation)[0] for name, f in Case.model_fields.items()
    }
    return {n: k for n, k in kinds.items() if isinstance(k, type) and issubclass(k, Section)}


def _apply(content: dict[str, Any], key: str, value: Any) -> None:
    """Change one key of a case. A key without its section is looked up in all the sections."""
    path = key.split(".")
    if len(path) == 1 and key not in Case.model_fields:
        # A bare key will do where it has just one meaning.
        keys: dict[str, Any] = {name: kind.model_fields for name, kind in sections().items()}
        if isinstance(content.get("parameters"), dict):
            keys["parameters"] = content["parameters"]
        homes = [name for name in keys if key in keys[name]]
        known = sorted({*Case.model_fields}.union(*keys.values()))
        # Only the equation knows all its parameters, so it gets any key that is no misspelling.
        if not homes and (get_close_matches(key, known, cutoff=0.75) or "equation" not in content):
            error = unknown("key", key, known)
            raise InputError(f"{error} For another parameter, write parameters.{key}.")
        if "parameters" in homes or not homes:  # A key that we add never hides a user's own.
            homes = ["parameters"]
        # As the manual says, a bare `tolerance` is that of the snapshots.
        if len(homes) > 1 and "reduce" in homes:
            homes.remove("reduce")
        if len(homes) > 1:
            raise InputError(
                f"'{key}' is ambiguous. Write {' or '.join(f'{h}.{key}' for h in homes)}."
            )
        path = [*homes, key]
    for name in path[:-1]:
        content = content.setdefault(name, {})
        if not isinstance(content, dict):
            raise InputError(f"Cannot set '{key}': '{name}' is a value, not a section.")
    section = sections().get(path[0]) if len(path) == 2 else None
    field = section.model_fields.get(path[1]) if section else None
    if isinstance(value, str) and field and get_origin(field.annotation) is list:
        value = _as_list(value)
    content[path[-1]] = value


def _explain(error: ValidationError) -> InputError:
    """Put a validation error into words that name the key and the fix."""
    problems = error.errors()
    problem = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
    place = [part for part in problem["loc"][:2] if isinstance(part, str)]
    key = ".".join(place)
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        tables: dict[str, Any] = {"models.extra": Recipe, "models.coarse": CoarseSection}
        if key in tables:
            return unknown(f"key of {key}", problem["loc"][-1], tables[key].model_fields)
        if len(place) == 2:
            return unknown(
                "key", key, [f"{place[0]}.{n}" for n in sections()[place[0]].model_fields]
            )
        return unknown("key", key, Case.model_fields)
    if problem["type"] == "missing":
        key = ".".join(part for part in problem["loc"] if isinstance(part, str))
        return InputError(f"The case has no '{key}'. Add it; `fem-lagrom init` prints examples.")
    return InputError(
        f"{key} = {problem['input']!r} is not valid: {message}." if key else f"{message}."
    )


def _plain(value: Any) -> Any:
    """Convert NumPy values, tuples and paths to the types that TOML would give."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Path) else value


def load_case(
    source: str, settings: Sequence[str] = (), values: Mapping[str, Any] | None = None
) -> Case:
    """Load a built-in case or a TOML file, with KEY=VALUE settings and Python's `values` on top."""
    path = built_in_cases().get(source, Path(source))
    if not path.suffix and not path.is_file():
        raise unknown("case", source, built_in_cases())
    try:
        content = _parsed_toml(decode_text(existing_file(path, "case").read_bytes(), path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The case '{path}' is not valid TOML: {error}.") from None
    for setting in settings:
        key, value = parse_setting(setting)
        if key == "title" and not isinstance(value, str):
            value = setting.partition("=")[2]
        _apply(content, key, value)
    _require_shallow(values)
    for key, value in _plain(values or {}).items():
        is_table = isinstance(value, dict) and key in (*sections(), "parameters")
        for inner, item in value.items() if is_table else [("", value)]:
            _apply(content, f"{key}.{inner}".rstrip("."), item)
    _require_shallow(content)
    version = content.get("format_version")
    if isinstance(version, int) and version > format_version("case"):
        raise InputError(f"The case '{path}' has the newer format {version}. Upgrade fem-lagrom.")
    try:
        case = Case.model_validate(content)
    except ValidationError as error:
        raise _explain(error) from None
    case._file = path.resolve()
    if not case.data:
        require_few_enough_steps(case, case.snapshots.start, case.snapshots.stop)
    return case
