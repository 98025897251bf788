"""The report: one page that holds all its figures."""

import base64
import io
import json
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from fem_lagrom.core.files import library_versions
from fem_lagrom.core.times import Progress
from fem_lagrom.report import figures
from fem_lagrom.report.findings import findings
from fem_lagrom.report.tables import Table, short, table, write_csv_files
from fem_lagrom.study.folder import Folder
from fem_lagrom.study.results import Results

_OTHER_TABLES = {
    "speedup": "Speed-up: the full model's stepping time over the reduced model's",
    "mean_energy": "Mean energy",
    "energy_std": "Standard deviation of energy",
    "projection_error": "Projection error: the share of the states' squared L2 norm that is lost",
    "forecast_skill": "Short-range forecast skill: 1 is perfect, 0 is no better than the mean",
    "quadrature_points": "Quadrature points of the terms that have no exact tensors",
    "quadrature_error": "The relative error of that quadrature, on snapshots it was not trained on",
    "ftle_subgrid_error": "Squared error in mean ftle, with the discarded modes' stretching added",
}


def _image(figure: Figure, caption: str) -> dict[str, Any]:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="webp", dpi=150, pil_kwargs={"quality": 88, "method": 2})
    data = base64.b64encode(buffer.getvalue()).decode()
    return {"data": data, "caption": caption, "width": round(110 * figure.get_figwidth())}


def _full_model(results: Results) -> list[dict[str, Any]]:
    images = []
    for name, mean in results.means.items():
        fields = {f"t = {time:g}": pictures[name] for time, pictures in results.instants.items()}
        figure = figures.panels(results, fields | {"time mean": mean}, name)
        images.append(
            _image(figure, f"The full model's {name} at two instants, and its time mean.")
        )
    return images


def _model_means(results: Results, regime: str, name: str, array: str) -> list[dict[str, Any]]:
    """Each family's time means beside the full model's, on the full model's colour scale."""
    scores, full = [s for s in results.scores if s.key.regime == regime], results.means[name]
    images = []
    for family in dict.fromkeys(score.family for score in scores):
        fields = {f"r = {s.row['r']}": s.arrays.get(array) for s in scores if s.family == family}
        figure = figures.panels(results, {"full": full} | fields, f"mean {name}", [full])
        images.append(_image(figure, f"Mean {name}: {family}, {regime}."))
    return images


def _regime(results: Results, regime: str) -> dict[str, Any]:
    columns = {key for s in results.scores for key, value in s.row.items() if value is not None}
    names = [name for name in (*results.quantities, "ftle") if f"{name}_error" in columns]
    errors: list[tuple[dict[str, Any], Table]] = [
        (
            _image(figures.errors(results, regime, name), f"Error in mean {name}, {regime}."),
            table(results, regime, f"{name}_error", f"Squared L2 error in mean {name}"),
        )
        for name in names
    ]
    return {
        "name": regime,
        "end": results.training_ends[regime],
        "errors": errors,
        "tables": [
            table(results, regime, c, text) for c, text in _OTHER_TABLES.items() if c in columns
        ],
        "means": _model_means(results, regime, results.quantities[0], "mean"),
        "ftle": _model_means(results, regime, "ftle", "ftle") if "ftle" in names else [],
    }


def _bases(results: Results) -> list[dict[str, Any]]:
    regime, name = next(iter(results.training_ends)), results.quantities[0]
    images = [_image(figures.spectra(results, regime), f"Spectra of the {regime} bases.")]
    for key, modes in results.modes.items():
        fields = {
            f"mode {k}": mode / (abs(mode[mode == mode]).max() or 1) for k, mode in modes.items()
        }
        figure = figures.panels(results, fields, f"{name} / its largest")
        images.append(_image(figure, f"The {name} of modes of the {regime} {key.label} basis."))
    if any(choice.alpha is not None for choice in results.choices.values()):
        caption = "Validation of alpha in the training window. A missing point blew up."
        images.append(_image(figures.validation(results), caption))
    return images


def write_report(results: Results, folder: Folder, progress: Progress) -> None:
    write_csv_files(results, folder)
    name = results.quantities[0]
    leading = [n for n in (name, "ftle") if n in results.means]
    context: dict[str, Any] = {
        "headline": [
            _image(
                figures.panels(results, {"": results.means[n]}, f"mean {n}"),
                f"The full model's mean {n}.",
            )
            for n in leading
        ],
        "full": [_image(figures.energy(results), "Energy against time."), *_full_model(results)],
        "bases": _bases(results),
        "regimes": [],
        "sweep": [
            _image(
                figures.sweep(results, label), f"Error against the parameter: the {label} basis."
            )
            for label in dict.fromkeys(row["label"] for row in results.sweep)
        ],
    }
    for k, regime in enumerate(results.training_ends, start=1):
        progress(k / (len(results.training_ends) + 2))
        context["regimes"].append(_regime(results, regime))
    if results.movie:
        figures.write_movie(results, folder)
    pages = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["short"] = short
    page = pages.get_template("report.html").render(
        context,
        results=results,
        findings=findings(results),
        settings=json.dumps(
            results.case.model_dump(exclude_none=True), indent=2, ensure_ascii=False
        ),
        versions=library_versions(),
    )
    folder.write_text("report.html", page)
    progress(1.0)
