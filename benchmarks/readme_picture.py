"""Draw forecast.png, the README's picture. Usage: readme_picture.py runs/four-gyre-quick.

Of the study's forecasts one horizon ahead, it shows the one with the median score.
"""

import json
import sys
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np

with h5py.File(Path(sys.argv[1], "scores/forecasts.h5")) as file:
    windows = json.loads(file["tables"][()])["windows"]
    firsts = [k for k, window in enumerate(windows) if window["lead"] == windows[0]["lead"]]
    k = sorted(firsts, key=lambda k: windows[k]["correlation"])[len(firsts) // 2]
    fields = {name: file[name][k] for name in ("truth", "forecast", "probability")}

figure, row = plt.subplots(1, 3, figsize=(8, 4.4), layout="compressed", sharey=True)
titles = "True FTLE", "Forecast", "Probability of a ridge"
for axes, title, (name, field) in zip(row, titles, fields.items(), strict=True):
    scale = {"vmin": 0, "vmax": np.quantile(fields["truth"], 0.999)}
    scale = {"cmap": "Blues"} if name == "probability" else scale
    image = axes.imshow(field.T, origin="lower", extent=(0, 1, 0, 2), **scale)
    for line in windows[k].get(name, windows[k]["truth"]):
        axes.plot(*np.transpose(line), color="red", linewidth=1)
    axes.set_title(title, fontsize=11)
    if name != "truth":
        figure.colorbar(image)
figure.savefig("forecast.png", dpi=100)
