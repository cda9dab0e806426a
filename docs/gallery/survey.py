"""A map of the sea floor from ship soundings: python survey.py baja-bathymetry.csv.xz

The 82,970 soundings off Baja California are those of the GMT tutorial, as Fatiando a Terra's Verde
distributes them in the folder data/ of its repository.
"""

import sys

import matplotlib.pyplot as plt

import hpcms

points, depths = hpcms.read(sys.argv[1], lonlat=True)
model = hpcms.MultiscaleInterpolator(lonlat=True)

# A sounding is easy to predict from the next one on its track, so whole blocks are held out.
scores = hpcms.validate(model, points, depths, blocks=0.25)
print(f"RMSE in held-out blocks: {scores['rmse']:.0f} m")

grid = model.fit(points, depths).grid(spacing=0.02, mask=0.25)
grid.to_netcdf("sea-floor.nc")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), sharey=True, layout="constrained")
colours = {"vmin": -5000, "vmax": 0, "cmap": "viridis"}
left.scatter(*points.T, c=depths, s=0.5, linewidths=0, **colours)
grid["bathymetry_m"].plot(ax=right, cbar_kwargs={"label": "depth (m)"}, **colours)
left.set(title="Soundings", xlabel="longitude", ylabel="latitude", aspect=1)
right.set(title="The fitted sea floor", xlabel="longitude", ylabel="", aspect=1)
figure.savefig("survey.jpg", dpi=100)
