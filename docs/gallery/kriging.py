"""Land temperatures under clouds, with their uncertainty: python kriging.py TRAIN TEST

The files are modis-temperature-train.csv.xz and -test.csv.xz: the MODIS data of Heaton et al., "A
case study competition among methods for analyzing large spatial data", from the repository
finnlindgren/heatoncomparison, with the columns lon, lat and temp.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import hpcms

(points, known), (clouded, hidden) = (hpcms.read(path) for path in sys.argv[1:3])
model = hpcms.KernelInterpolator("auto", smoothing="auto").fit(points, known)
predicted, deviations = model.predict(clouded), model.standard_deviation(clouded, noise=True)

errors = predicted - hidden
print(f"RMSE under the clouds: {np.sqrt(np.mean(errors**2)):.2f} °C")
print(f"within the 95 % intervals: {np.mean(abs(errors) < 1.96 * deviations):.3f}")

figure, panels = plt.subplots(1, 3, figsize=(12, 2.9), sharey=True, layout="constrained")
pixels = {"s": 0.6, "marker": "s", "linewidths": 0}
colours = {"vmin": known.min(), "vmax": known.max(), "cmap": "inferno"}
for axes in panels[:2]:
    shown = axes.scatter(*points.T, c=known, **pixels, **colours)
panels[1].scatter(*clouded.T, c=predicted, **pixels, **colours)
figure.colorbar(shown, label="°C")
figure.colorbar(panels[2].scatter(*clouded.T, c=deviations, **pixels), label="°C")
for axes, title in zip(panels, ["Measured", "Filled", "Standard deviation"], strict=True):
    axes.set(title=title, xlabel="longitude")
panels[0].set_ylabel("latitude")
figure.savefig("kriging.jpg", dpi=100)
