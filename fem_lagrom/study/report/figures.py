"""Draws the report's figures from a study's results. `page.py` puts them on the page."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from PIL import Image

from fem_lagrom.core.plots import as_scalar, colour_scale, draw_grid
from fem_lagrom.study.folder.folder import Folder
from fem_lagrom.study.report.findings import forecast_rows, paper_scores
from fem_lagrom.study.report.tables import cost_rows, in_words
from fem_lagrom.study.report.verdict import best_score, has_sampling_noise, main_regime
from fem_lagrom.study.results import Results, ScoredModel
from fem_lagrom.transport.skill.probability import WELL_FILLED

# Okabe and Ito's colours for colour-blind readers, and a brown. Each has its own marker.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#8C510A")
_MARKERS = "os^vDPXh<>"
_WIDTH = 7.5
_FEW_POINTS = 6  # With more points, the cheapest ones are too crowded for labels.
_BASELINE_NAMES = {"sampling noise": "a second full run"}


def _styles(labels: Sequence[str]) -> dict[str, dict[str, Any]]:
    pairs = zip(dict.fromkeys(labels), cycle(_COLOURS), cycle(_MARKERS))
    return {label: {"color": c, "marker": m, "label": label} for label, c, m in pairs}


def _family_styles(results: Results) -> dict[str, dict[str, Any]]:
    """One style for each family of models, so that it looks the same in every figure."""
    first = [score.family for score in paper_scores(results, main_regime(results))]
    return _styles(first + [key.family for key in results.models])


def _chart(height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.subplots()
    axes.grid(color="0.92")
    return figure, axes


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if labels:
        columns = 2 if max(map(len, labels)) > 24 else 3
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
        figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(labels) // columns))
    return figure


def _size(row: Mapping[str, Any]) -> str:
    return f"{row['r']:,} unknowns" if row["basis"] == "coarse" else f"r = {row['r']}"


def _label_log_axis(axis: Any, label: Callable[[float], str]) -> None:
    """Give a logarithmic axis a few plain labels, however narrow its range is."""
    low, high = axis.get_view_interval()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps) if high > 2 * low else MaxNLocator(4))
    axis.set_major_formatter(FuncFormatter(lambda value, _: label(value)))
    axis.set_minor_formatter(NullFormatter())


def _log_percentages(axes: Any) -> None:
    axes.set(yscale="log")
    _label_log_axis(axes.yaxis, lambda share: f"{100 * share:,g}%")


def panels(
    results: Results,
    fields: Mapping[str, np.ndarray],
    name: str,
    scale_of: Sequence[np.ndarray] | None = None,
) -> Figure:
    """Draw fields side by side, on the colour scale of `scale_of`, or else on one for them all."""
    grid = results.grid
    labels = results.grid_labels
    arrays = list(fields.values())
    scale = colour_scale([as_scalar(field, len(grid)) for field in scale_of or arrays])
    if len(grid) == 1:
        figure, axes = _chart(3.0)
        for title, style in _styles(list(fields)).items():
            draw_grid(axes, grid, fields[title], markevery=0.15, **style)
        axes.set(ylabel=name)
        return _with_legend(figure)
    aspect = np.ptp(grid[1]) / np.ptp(grid[0])
    most = 6 if aspect > 1.4 else 3 if aspect > 0.6 else 2 if aspect > 0.3 else 1
    rows = -(-len(fields) // most)
    columns = -(-len(fields) // rows)
    width = min((_WIDTH - 1.5) / columns, 3.4 / aspect)
    figure = Figure(
        figsize=(columns * width + 1.5, rows * (0.92 * width * aspect + 0.35) + 0.5),
        layout="compressed",
    )
    cells = figure.subplots(rows, columns, squeeze=False).ravel()
    for k, (axes, (title, field)) in enumerate(zip(cells, fields.items(), strict=False)):
        artist = draw_grid(axes, grid, field, labels, **scale)
        axes.set_title(title, fontsize=10)
        axes.label_outer()
        if k + columns >= len(fields):
            axes.set_xlabel(labels[0])
            axes.tick_params(labelbottom=True)
    for axes in cells[len(fields) :]:
        axes.set_visible(False)
    label = f"|{name}|" if arrays[0].ndim > 2 else in_words(name)
    figure.colorbar(
        artist,
        ax=list(cells),
        label=label,
        extend="both",
        aspect=max(6, 5 * figure.get_figheight()),
    )
    return figure


def energy(results: Results) -> Figure:
    """Plot the energy of the full model, and of the best model for long runs, against time."""
    figure, axes = _chart(3.0)
    axes.plot(
        results.times, results.energy, color="black", linewidth=1, label="full model", zorder=3
    )
    regime = main_regime(results)
    if best := best_score(results, regime):
        label = f"{best.family}, {_size(best.row)}"
        axes.plot(results.times, best.arrays["energy"], color=_COLOURS[1], linewidth=1, label=label)
    if "predictive" in results.training_ends:
        end = results.training_ends["predictive"]
        axes.axvline(end, color="0.4", linestyle=":", label="end of predictive training")
    axes.set(xlabel="time", ylabel="energy")
    return _with_legend(figure)


def spectra(results: Results, regime: str) -> Figure:
    """Plot the POD eigenvalues of each basis."""
    figure, axes = _chart()
    keys = [key for key in results.spectra if key.regime == regime]
    for key, style in zip(keys, _styles([key.label for key in keys]).values(), strict=True):
        shares = results.spectra[key][: 3 * max(results.case.models.r)]
        axes.semilogy(np.arange(1, len(shares) + 1), shares, markevery=0.15, **style)
    axes.set(xlabel="mode", ylabel="share of the eigenvalues' sum")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _with_legend(figure)


def _draw_errors(
    axes: Any, results: Results, scores: Sequence[ScoredModel], labels: Mapping[str, str], name: str
) -> None:
    """Plot the relative errors in the mean of `name` against r, with quartiles and baselines.

    The `scores` are of one regime, and `labels` gives the legend's entry for each family.
    """
    column = f"{name}_error"
    size = results.mean_sizes.get(name)

    def relative(rows: Sequence[Mapping[str, Any]], key: str) -> np.ndarray:
        return np.sqrt(np.array([row.get(key) for row in rows], dtype=float) / (size or 1.0))

    for family, label in labels.items():
        rows = [score.row for score in scores if score.family == family]
        style = _family_styles(results)[family] | {"label": label}
        ranks, values = [row["r"] for row in rows], relative(rows, column)
        if rows[0]["basis"] != "coarse":
            axes.plot(ranks, values, **style)
            quartiles = (relative(rows, f"{column}_{side}") for side in ("low", "high"))
            axes.vlines(ranks, *quartiles, color=style["color"], linewidth=4, alpha=0.35)
            continue
        for row, value in zip(rows, values, strict=True):  # A mesh has far more unknowns than r.
            if value > 0:
                axes.axhline(value, color=style["color"], ls="-.", label=f"{label}, {_size(row)}")
    regimes = {score.key.regime for score in scores}
    if has_sampling_noise(results):
        regimes.add("")  # The sampling noise belongs to no regime.
    baselines = [row for row in results.yardsticks if row["regime"] in regimes and row.get(column)]
    for row, value in zip(baselines, relative(baselines, column), strict=True):
        label = _BASELINE_NAMES.get(row["yardstick"], row["yardstick"])
        axes.axhline(value, color="0.35", linestyle="--" if row["regime"] else ":", label=label)
    axes.set(xlabel="modes, r", ylabel=f"error in mean {in_words(name)}", yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if size:
        _log_percentages(axes)


def errors(results: Results, regime: str, name: str) -> Figure:
    """Plot every model's error in the time mean of one quantity."""
    figure, axes = _chart()
    scores = [score for score in results.scores if score.key.regime == regime]
    _draw_errors(axes, results, scores, {score.family: score.family for score in scores}, name)
    return _with_legend(figure)


def paper_comparison(results: Results) -> Figure | None:
    """Plot the errors of the E-ROM, the lambda-ROM and the alpha-ROM, if the study has them."""
    scores = paper_scores(results, main_regime(results))
    names = [name for name in (results.quantities[0], "ftle") if results.mean_sizes.get(name)]
    if not names or not {"lambda", "alpha"} & {score.key.basis for score in scores}:
        return None
    titles = {"l2": "E-ROM (l2)", "lambda": "lambda-ROM", "random": "random basis (a control)"}
    labels = {
        s.family: titles.get(s.key.basis, s.key.label.replace("alpha", "alpha-ROM, alpha"))
        for s in scores
    }
    figure = Figure(figsize=(_WIDTH, 2.9), layout="constrained")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        _draw_errors(axes, results, scores, labels, name)
        axes.grid(color="0.92")
    return _with_legend(figure)


class _Point(NamedTuple):
    """One model in the figure of skill against cost."""

    family: str
    size: str
    cost: float
    value: float


def _label_best_points(axes: Any, points: list[_Point], sign: float) -> None:
    """Write the size of the best model, and of each that clearly beats the cheaper ones.

    `sign` is 1 if high values are good, and -1 if low values are.
    """
    scale = axes.yaxis.get_transform().transform
    points = sorted(points, key=lambda p: p.cost)
    merits = sign * scale(np.array([point.value for point in points]))
    margin = 0.1 * np.ptp(scale(np.array(axes.get_ylim())))
    record = merits[0] if len(points) > _FEW_POINTS else -np.inf
    place = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
    for k, point in enumerate(points):
        if merits[k] > record + margin or k == merits.argmax():
            record = merits[k]
            axes.annotate(point.size, (point.cost, point.value), fontsize=8, **place)


def skill_against_cost(results: Results) -> Figure | None:
    """Plot every model's forecast of one horizon, or else its long run's error, against cost."""
    figure = Figure(figsize=(5.4, 3.1), layout="constrained")
    axes = figure.subplots()
    found = results.forecasts
    regime = main_regime(results)
    if found:
        frozen = found.rows[0]
        column = "median_miss" if frozen["anomaly_correlation"] is None else "anomaly_correlation"
        points = [
            _Point(row["family"], _size(row), 1e3 * row["seconds"], row[column])
            for row in cost_rows(results)
        ]
        axes.set(xlabel="milliseconds for one horizon", ylabel=column.replace("_", " "))
        if frozen[column] is not None:
            axes.axhline(frozen[column], color="0.3", linestyle=":", label="frozen flow (no cost)")
        if found.full_seconds:
            exact = float(column == "anomaly_correlation")
            axes.plot(1e3 * found.full_seconds, exact, "k*", markersize=12, label="full model")
    else:
        column = "state_error"
        timed = [s for s in results.scores if s.key.regime == regime and s.row.get("speedup")]
        points = [
            _Point(s.family, _size(s.row), 1 / s.row["speedup"], s.row.get(column) or np.nan)
            for s in timed
        ]
        axes.set(xlabel="cost, over the full model's", ylabel="error over the whole run")
    points = [p for p in points if p.cost and p.value is not None and np.isfinite(p.value)]
    if not points:
        return None
    for family, style in _family_styles(results).items():
        if own := [(point.cost, point.value) for point in points if point.family == family]:
            axes.plot(*np.transpose(own), linewidth=1, **style)
    axes.set(xscale="log")
    axes.margins(0.1, 0.12)
    _label_log_axis(axes.xaxis, "{:,g}".format)
    axes.grid(color="0.92")
    if not found:
        _log_percentages(axes)
    _label_best_points(axes, points, 1 if column == "anomaly_correlation" else -1)
    handles, labels = axes.get_legend_handles_labels()
    labels = [label.replace(", energy projection", ", energy proj.") for label in labels]
    columns = 2 if max(map(len, labels)) <= 50 else 1
    place: dict[str, Any] = {"loc": "outside lower center", "columnspacing": 0.8}
    figure.legend(handles, labels, ncols=columns, frameon=False, fontsize=8, **place)
    figure.set_figheight(figure.get_figheight() + 0.17 * -(-len(labels) // columns))
    return figure


def validation(results: Results) -> Figure:
    """Plot the validation error against alpha, where the study chose alpha itself."""
    figure, axes = _chart(3.0)
    for regime, style in _styles(list(results.choices)).items():
        if (choice := results.choices[regime]).alpha is not None:
            choice.plot(axes, **style)
    return _with_legend(figure)


def sweep(results: Results, label: str) -> Figure:
    """Plot one basis's model errors and projection errors against the parameter."""
    figure, axes = _chart()
    rows = [row for row in results.sweep if row["label"] == label]
    for name, style in _styles([f"r = {row['r']}" for row in rows]).items():
        own = [row for row in rows if f"r = {row['r']}" == name]
        values, errors, best = (
            np.array([row[key] for row in own], dtype=float)
            for key in ("value", "error", "projection_error")
        )
        axes.plot(values, errors, **style)
        axes.plot(values, best, color=style["color"], linestyle=":")
    axes.plot([], [], color="0.3", linestyle=":", label="projection error")
    for k, value in enumerate({row["value"] for row in rows if row["role"] == "train"}):
        axes.axvline(
            value, color="0.85", linewidth=6, zorder=0, label=None if k else "trained here"
        )
    if values.min() > 0 and values.max() > 8 * values.min():
        axes.set(xscale="log")
    axes.set(ylabel="relative error over space and time", yscale="log")
    axes.set_xlabel(rows[0]["parameter"], parse_math=False)
    return _with_legend(figure)


def forecast_skill(results: Results) -> Figure:
    """Plot skill against lead time, for the largest model of each family and the baselines."""
    assert results.forecasts is not None
    models = [row for row in results.forecasts.rows if row["forecast"] == "model"]
    largest = {row["family"]: row for row in sorted(models, key=lambda row: row["r"])}
    lines = {
        f"{family}, {_size(last)}": [row for row in models if row["model"] == last["model"]]
        for family, last in largest.items()
    }
    families = _family_styles(results)
    baselines = forecast_rows(results)
    styles = {name: families[rows[0]["family"]] | {"label": name} for name, rows in lines.items()}
    for name, dashes in (("projected truth", "--"), ("frozen flow", ":")):
        if baselines[name]:  # A coarse mesh has no projected truth.
            lines[name] = baselines[name]
            styles[name] = {"color": "0.3", "ls": dashes, "label": name}
    columns = ("anomaly_correlation", "ridge_distance", "median_miss")
    columns_shown = [c for c in columns if any(row[c] is not None for row in models)] or columns[2:]
    figure = Figure(figsize=(_WIDTH, 2.8), layout="constrained")
    for column, axes in zip(
        columns_shown, figure.subplots(1, len(columns_shown), squeeze=False)[0], strict=True
    ):
        for name, rows in lines.items():
            leads, values = np.array([[row["lead"], row[column]] for row in rows], float).T
            axes.plot(leads, values, **styles[name])
        axes.set(xlabel="lead time", title=column.replace("_", " "))
        axes.grid(color="0.92")
    return _with_legend(figure)


def reliability(results: Results) -> Figure:
    """Plot the reliability diagram: how often a ridge was there, against its probability."""
    assert results.forecasts is not None
    figure, axes = _chart(3.2)
    axes.plot([0, 1], [0, 1], color="0.3", linestyle=":", label="calibrated")
    axes.fill_between([0, 1], [-0.1, 0.9], [0.1, 1.1], color="0.93", label="within 0.1")
    rows = [row for row in results.forecasts.reliability if row["seeds"] >= WELL_FILLED]
    for name, style in _styles([f"lead {row['lead']:g}" for row in rows]).items():
        own = [row for row in rows if f"lead {row['lead']:g}" == name]
        axes.plot([row["probability"] for row in own], [row["frequency"] for row in own], **style)
    axes.set(xlabel="forecast probability of a ridge", ylabel="how often one was there")
    axes.set(xlim=(0, 1), ylim=(0, 1))
    return _with_legend(figure)


def write_movie(results: Results, folder: Folder) -> None:
    """Write an animated GIF of the FTLE snapshots, on one colour scale."""
    frames = list(results.movie.values())
    images = []
    figure = panels(results, {"t": frames[0]}, "ftle", frames[::10])
    canvas = FigureCanvasAgg(figure)
    axes = figure.axes[0]
    for time, frame in results.movie.items():
        if frame.ndim == 1:
            axes.lines[0].set_ydata(frame)
            axes.set_ylim(np.nanmin(frames), np.nanmax(frames))
        else:
            axes.collections[0].set_array(frame.T)
        axes.set_title(f"t = {time:.4g}")
        canvas.draw()
        figure.set_layout_engine("none")
        images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB").quantize(128))
    with folder.replacing("ftle.gif") as partial:
        images[0].save(partial, save_all=True, append_images=images[1:], duration=150, loop=0)
