"""A temperature and loads between two meshes of one part: python transfer.py rocker-arm.obj

The rocker arm is INRIA's, from the repository alecjacobson/common-3d-test-models. The temperature
is a formula, so that the error is known.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import trimesh

import hpcms

coarse = trimesh.load(sys.argv[1])
fine = coarse.subdivide()


def temperature(nodes):
    return 300 + 40 * np.cos(np.linalg.norm(nodes - coarse.bounds[0], axis=1) * 25 / coarse.scale)


transfer = hpcms.Transfer(coarse.vertices, fine.vertices)
mapped = transfer @ temperature(coarse.vertices)
errors = abs(mapped - temperature(fine.vertices))
print(f"RMS error on {len(mapped):,} nodes: {np.sqrt(np.mean(errors**2)):.1e} K")

heat = np.random.default_rng(0).random(len(mapped))
print(f"heat lost on the way back: {abs((transfer.T @ heat).sum() / heat.sum() - 1):.1e}")

figure, panels = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
depth, up, along = fine.vertices[:, np.argsort(fine.extents)].T
faces = fine.faces[np.argsort(depth[fine.faces].mean(axis=1))]  # the far ones are drawn first
fields = {"Mapped temperature (K)": mapped, "log₁₀ of its error": np.log10(errors + 1e-8)}
for axes, (title, field) in zip(panels, fields.items(), strict=True):
    figure.colorbar(axes.tripcolor(along, up, faces, field, shading="gouraud"), shrink=0.8)
    axes.set(title=title, aspect=1)
    axes.set_axis_off()
figure.savefig("transfer.jpg", dpi=100)
