"""Writes the report, which is one HTML page that needs no other file.

It gathers the sentences, figures, tiles and tables of a study's `Results`, and fills the template
report.html with them.
"""

import base64
import io
import json
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from fem_lagrom.core.storage.files import library_versions
from fem_lagrom.core.times import Progress
from fem_lagrom.study.folder.folder import Folder
from fem_lagrom.study.report import figures
from fem_lagrom.study.report.findings import findings, has_ridges
from fem_lagrom.study.report.tables import ReportTable, in_words, short, table, write_csv_files
from fem_lagrom.study.report.tiles import Palette
from fem_lagrom.study.report.verdict import (
    best_score,
    has_sampling_noise,
    is_tracking,
    main_regime,
    over_true_value,
    percent,
    verdict,
)
from fem_lagrom.study.results import Results, ScoredModel

_PAPER = (
    "The comparison of Xie, Nolan, Ross, Mou and Iliescu: Galerkin models with no closure, in the "
    "{} regime. Errors are relative, and a missing point is a model that blew up."
)
_BASES = {
    "l2": "The l2 basis is the plain POD, and gives the Eulerian model (E-ROM).",
    "lambda": "The lambda basis weights the POD's inner product by the mean FTLE.",
    "alpha": "An alpha basis adds alpha times the FTLE's own inner product to that of the states.",
    "h1": "The h1 basis is the POD in an inner product that includes the gradients.",
    "energy": "The energy basis is the POD in the inner product of the equation's energy.",
    "random": "The random basis is a control, made of random mixtures of the snapshots.",
}
_OTHER_TABLES = {
    "speedup": "Speed-up: the full model's stepping time over the reduced model's",
    "mean_energy": "Mean energy",
    "memory": "Memory: the time in which the autocorrelation of the energy halves",
    "state_error": "L2 error of the whole run, over what varies. It is 1 or more in a chaotic flow",
    "energy_std": "Standard deviation of energy",
    "projection_error": "Projection error: the largest share of a field's variance that is lost",
    "forecast_skill": "Short-range forecast skill: 1 is perfect, 0 is no better than the mean",
    "quadrature_points": "Quadrature points of the terms that have no exact tensors",
    "quadrature_error": "The relative error of that quadrature, on snapshots it was not trained on",
    "ftle_subgrid_error": "Squared error in mean FTLE, with the discarded modes' stretching added",
}


def _image(figure: Figure, caption: str) -> dict[str, Any]:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="webp", dpi=150, pil_kwargs={"quality": 88, "method": 2})
    data = base64.b64encode(buffer.getvalue()).decode()
    return {"data": data, "caption": caption, "width": round(110 * figure.get_figwidth())}


def _optional(figure: Figure | None, caption: str) -> dict[str, Any] | None:
    return None if figure is None else _image(figure, caption)


def _full_model(results: Results) -> list[dict[str, Any]]:
    images = []
    for name, mean in results.means.items():
        fields = {f"t = {time:g}": pictures[name] for time, pictures in results.instants.items()}
        figure = figures.panels(results, fields | {"time mean": mean}, name)
        caption = f"The full model's {in_words(name)} at two instants, and its time mean."
        images.append(_image(figure, caption))
    return images


def _errors_in_words(results: Results, score: ScoredModel) -> str:
    """The caption under a model's time means, which gives its relative errors and its cost."""
    row = score.row
    if row["status"] != "ok":
        return f"It blew up at t = {row['blow_up_time']:.4g}."
    errors = {
        f"mean {in_words(name)}": row.get(f"{name}_relative_error")
        for name in (results.quantities[0], "ftle")
    }
    if is_tracking(row):
        errors["the whole run"] = row["state_error"]
    parts = [f"{percent(error)} in {name}" for name, error in errors.items() if error is not None]
    sentences = [f"Relative errors: {', '.join(parts)}."] if parts else []
    if energy := over_true_value(results, row, "mean_energy"):
        sentences.append(f"It has {percent(abs(energy))} of the true energy.")
    if row.get("speedup"):
        sentences.append(f"Its speed-up is {short(row['speedup'])}.")
    if row["flag"]:
        sentences.append(f"It is flagged, because {row['flag']}.")
    return " ".join(sentences)


def _first_screen(results: Results) -> dict[str, Any]:
    """The tiles of the best forecasts, or with none, of the true and the best model's mean."""
    found = results.forecasts
    if found is None:
        name = results.quantities[0]
        best = best_score(results, main_regime(results))
        palette = Palette(results.grid, [results.means[name]])
        tiles = [
            palette.tile(results.means[name]),
            palette.tile(best.arrays["mean"] if best else None),
        ]
        titles = [f"True mean {name}", "Best reduced model"]
        return {
            "titles": titles,
            "keys": [palette.key] * 2,
            "frames": [{"tiles": tiles, "text": _errors_in_words(results, best) if best else ""}],
        }
    palette = Palette(results.grid, list(found.pictures["truth"]))
    chances = Palette(results.grid, [], vmin=0, vmax=1, cmap="Blues")
    frames = []
    for k, window in enumerate(found.windows):
        tiles = [palette.tile(found.pictures[n][k], window[n]) for n in ("truth", "forecast")]
        if "probability" in found.pictures and has_ridges(results):
            tiles.append(chances.tile(found.pictures["probability"][k], window["truth"]))
        text = f"Forecast from t = {window['start']:.5g}, lead {window['lead']:g}"
        if window["correlation"] is not None:
            text += f": anomaly correlation {window['correlation']:.2f}"
        frames.append({"tiles": tiles, "text": text})
    titles = ["True FTLE", "Forecast", "Ridge probability"][: len(frames[0]["tiles"])]
    return {"titles": titles, "keys": [palette.key, palette.key, chances.key], "frames": frames}


def _picker(results: Results) -> dict[str, Any]:
    """The tiles of every model's time means, which the page shows beside the full model's."""
    name = results.quantities[0]
    shown = {"mean": name} | (
        {"ftle": "ftle"} if any("ftle" in s.arrays for s in results.scores) else {}
    )
    palettes = {array: Palette(results.grid, [results.means[own]]) for array, own in shown.items()}
    best = best_score(results, main_regime(results))
    models = []
    for score in results.scores:
        text = _errors_in_words(results, score)
        tiles = [palette.tile(score.arrays.get(array)) for array, palette in palettes.items()]
        choice = {"regime": score.key.regime, "family": score.family, "r": score.model.r}
        models.append(
            choice
            | {"tiles": tiles, "text": text, "is_first": score is (best or results.scores[0])}
        )
    full = [palettes[array].tile(results.means[own]) for array, own in shown.items()]
    keys = [palette.key for palette in palettes.values()]
    return {"names": [*map(in_words, shown.values())], "full": full, "keys": keys, "models": models}


def _forecast_charts(results: Results) -> list[dict[str, Any]]:
    if results.forecasts is None:
        return []
    charts = [
        _image(
            figures.forecast_skill(results), "The skill of single FTLE fields against lead time."
        )
    ]
    if has_ridges(results):
        caption = "The best forecast's probabilities, in bins with 200 seeds or more."
        charts.append(_image(figures.reliability(results), caption))
    return charts


def _regime(results: Results, regime: str) -> dict[str, Any]:
    """The figures and tables of one regime."""
    columns = {key for s in results.scores for key, value in s.row.items() if value is not None}
    names = [name for name in (*results.quantities, "ftle") if f"{name}_error" in columns]
    errors: list[tuple[dict[str, Any], ReportTable]] = []
    for name in names:
        mean = f"mean {in_words(name)}"
        size = results.mean_sizes.get(name)
        caption = f"The {'relative ' if size else ''}L2 error in {mean}, in the {regime} regime."
        title = f"Squared L2 error in {mean}. That of a constant is {short(size)}"
        image = _image(figures.errors(results, regime, name), caption)
        errors.append((image, table(results, regime, f"{name}_error", title)))
    return {
        "name": regime,
        "end": results.training_ends[regime],
        "errors": errors,
        "tables": [
            table(results, regime, c, text) for c, text in _OTHER_TABLES.items() if c in columns
        ],
    }


def _bases(results: Results) -> list[dict[str, Any]]:
    regime = next(iter(results.training_ends))
    name = results.quantities[0]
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
    """Write the CSV files, report.html and perhaps the movie into the study's `folder`."""
    write_csv_files(results, folder)
    context: dict[str, Any] = {
        "first": _first_screen(results),
        "cost": _optional(figures.skill_against_cost(results), "Skill against cost."),
        "paper": _optional(figures.paper_comparison(results), _PAPER.format(main_regime(results))),
        "picker": _picker(results),
        "forecast_charts": _forecast_charts(results),
        "full": [_image(figures.energy(results), "Energy against time."), *_full_model(results)],
        "bases": _bases(results),
        "about_bases": [
            text for name, text in _BASES.items() if name in {key.basis for key in results.bases}
        ],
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
    pages.filters |= {"short": short, "in_words": in_words}
    page = pages.get_template("report.html").render(
        context,
        results=results,
        verdict=verdict(results),
        findings=findings(results),
        has_noise=has_sampling_noise(results),
        settings=json.dumps(
            results.case.model_dump(exclude_none=True, exclude={"reduce"}),
            indent=2,
            ensure_ascii=False,
        ),
        versions=library_versions(),
    )
    folder.write_text("report.html", page)
    progress(1.0)
