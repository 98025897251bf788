"""The report's figures."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from fem_lagrom.core.plots import as_scalar, colour_scale, draw_grid
from fem_lagrom.report.findings import best_score, forecast_rows, is_statistically_steady
from fem_lagrom.study.folder import Folder
from fem_lagrom.study.results import Results

# Okabe and Ito's colours, which colour-blind readers can tell apart, each with its own marker.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "0.55")
_MARKERS = "os^vDPX*<>"
_WIDTH = 7.5


def _styles(labels: Sequence[str]) -> dict[str, dict[str, Any]]:
    pairs = zip(dict.fromkeys(labels), cycle(_COLOURS), cycle(_MARKERS))
    return {label: {"color": c, "marker": m, "label": label} for label, c, m in pairs}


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


def panels(
    results: Results,
    fields: Mapping[str, np.ndarray | None],
    name: str,
    scale_of: Sequence[np.ndarray] | None = None,
) -> Figure:
    """Fields side by side, on one colour scale: that of `scale_of`, or else of them all."""
    grid, labels = results.grid, results.grid_labels
    present = [field for field in fields.values() if field is not None]
    scale = colour_scale([as_scalar(field, len(grid)) for field in scale_of or present])
    if len(grid) == 1:
        figure, axes = _chart(3.0)
        for (title, field), style in zip(
            fields.items(), _styles(list(fields)).values(), strict=True
        ):
            if field is not None:
                style.update(markevery=0.15, label=title)
                draw_grid(axes, grid, field, **style)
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
        artist = draw_grid(
            axes, grid, present[0] * np.nan if field is None else field, labels, **scale
        )
        axes.set_title(title, fontsize=10)
        if field is None:
            axes.text(0.5, 0.5, "blew up", ha="center", transform=axes.transAxes)
        axes.label_outer()
        if k + columns >= len(fields):
            axes.set_xlabel(labels[0])
            axes.tick_params(labelbottom=True)
    for axes in cells[len(fields) :]:
        axes.set_visible(False)
    label = f"|{name}|" if present[0].ndim > 2 else name
    figure.colorbar(
        artist,
        ax=list(cells),
        label=label,
        extend="both",
        aspect=max(6, 5 * figure.get_figheight()),
    )
    return figure


def energy(results: Results) -> Figure:
    figure, axes = _chart(3.0)
    axes.plot(
        results.times, results.energy, color="black", linewidth=1, label="full model", zorder=3
    )
    regime = list(results.training_ends)[-1]
    if best := best_score(results, regime):
        label = f"{best.family}, r = {best.row['r']}, {regime}"
        axes.plot(results.times, best.arrays["energy"], color=_COLOURS[1], linewidth=1, label=label)
    if "predictive" in results.training_ends:
        end = results.training_ends["predictive"]
        axes.axvline(end, color="0.4", linestyle=":", label="end of predictive training")
    axes.set(xlabel="time", ylabel="energy")
    return _with_legend(figure)


def spectra(results: Results, regime: str) -> Figure:
    figure, axes = _chart()
    keys = [key for key in results.spectra if key.regime == regime]
    for key, style in zip(keys, _styles([key.label for key in keys]).values(), strict=True):
        shares = results.spectra[key][: 3 * max(results.case.models.r)]
        axes.semilogy(np.arange(1, len(shares) + 1), shares, markevery=0.15, **style)
    axes.set(xlabel="mode", ylabel="share of the eigenvalues' sum")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _with_legend(figure)


def errors(results: Results, regime: str, name: str) -> Figure:
    """Medians against r, with quartiles where there is an ensemble, and the yardsticks."""
    figure, axes = _chart()
    column, scores = f"{name}_error", [s for s in results.scores if s.key.regime == regime]
    for family, style in _styles([score.family for score in scores]).items():
        rows = [score.row for score in scores if score.family == family]
        ranks, values, low, high = (
            np.array([row.get(key) for row in rows], dtype=float)
            for key in ("r", column, f"{column}_low", f"{column}_high")
        )
        axes.plot(ranks, values, **style)
        axes.vlines(ranks, low, high, color=style["color"], linewidth=4, alpha=0.35)
    for row in results.yardsticks:
        is_meant = row["regime"] == regime if row["regime"] else is_statistically_steady(results)
        if is_meant and row.get(column):
            dashes = "--" if row["regime"] else ":"
            axes.axhline(row[column], color="0.35", linestyle=dashes, label=row["yardstick"])
    axes.set(xlabel="modes, r", ylabel=f"squared error in mean {name}", yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return _with_legend(figure)


def validation(results: Results) -> Figure:
    figure, axes = _chart(3.0)
    for regime, style in _styles(list(results.choices)).items():
        if (choice := results.choices[regime]).alpha is not None:
            choice.plot(axes, **style)
    return _with_legend(figure)


def sweep(results: Results, label: str) -> Figure:
    """One basis's errors against the parameter, and dotted, those of the projection."""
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
    """Against lead time: each family at its largest r, and the best one's two yardsticks."""
    assert results.forecasts is not None
    models = [row for row in results.forecasts.rows if row["forecast"] == "model"]
    largest = {row["family"]: row["r"] for row in sorted(models, key=lambda row: row["r"])}
    lines = {
        f"{family}, r = {r}": [row for row in models if (row["family"], row["r"]) == (family, r)]
        for family, r in largest.items()
    }
    styles, yardsticks = _styles(list(lines)), forecast_rows(results)
    for name, dashes in (("projected truth", "--"), ("frozen flow", ":")):
        lines[name], styles[name] = yardsticks[name], {"color": "0.3", "ls": dashes, "label": name}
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
    assert results.forecasts is not None
    figure, axes = _chart(3.2)
    axes.plot([0, 1], [0, 1], color="0.3", linestyle=":", label="calibrated")
    rows = results.forecasts.reliability
    for name, style in _styles([f"lead {row['lead']:g}" for row in rows]).items():
        own = [row for row in rows if f"lead {row['lead']:g}" == name]
        axes.plot([row["probability"] for row in own], [row["frequency"] for row in own], **style)
    axes.set(xlabel="forecast probability of a ridge", ylabel="how often one was there")
    return _with_legend(figure)


def write_movie(results: Results, folder: Folder) -> None:
    """An animated GIF of the FTLE snapshots, on one colour scale."""
    frames, images = list(results.movie.values()), []
    figure = panels(results, {"t": frames[0]}, "ftle", frames[::10])
    canvas, axes = FigureCanvasAgg(figure), figure.axes[0]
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
