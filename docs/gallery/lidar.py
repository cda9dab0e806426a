"""A terrain model from airborne LiDAR: python lidar.py lidar-tile.las

The tile is 4_6_crop.las of PDAL's test data. It needs the extra `las`.
"""

import sys

import matplotlib.pyplot as plt
from matplotlib.colors import LightSource

import hpcms

GROUND = 2  # the class of ground returns in a LAS file

everything, tops = hpcms.read(sys.argv[1])
points, heights = hpcms.read(sys.argv[1], classes=[GROUND])
model = hpcms.MultiscaleInterpolator()
print(f"RMSE at held-out returns: {hpcms.validate(model, points, heights)['rmse']:.3f}")

(terrain,) = model.fit(points, heights).grid((500, 500)).data_vars.values()
north, east = (terrain[name].values for name in terrain.dims)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), sharey=True, layout="constrained")
returns = left.scatter(*(everything - [east[0], north[0]]).T, c=tops, s=2, linewidths=0)
figure.colorbar(returns, label="height")
steps = {"dx": east[1] - east[0], "dy": north[0] - north[1]}
shaded = LightSource(315, 35).shade(terrain.values, plt.get_cmap("gist_earth"), **steps)
right.imshow(shaded, origin="lower", extent=(0, east[-1] - east[0], 0, north[-1] - north[0]))
left.set(title="All returns", xlabel="east", ylabel="north", aspect=1)
right.set(title="The ground, shaded", xlabel="east")
figure.savefig("lidar.jpg", dpi=100)
