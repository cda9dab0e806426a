"""A closed mesh from a noisy cloud without normals: python scan.py stanford-bunny.obj

The bunny is from the Stanford 3D Scanning Repository. The script keeps only the scan's points, and
adds noise and stray points.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import trimesh

import hpcms

scanned, random = trimesh.load(sys.argv[1]), np.random.default_rng(0)
noisy = random.normal(scanned.vertices, 1e-3 * scanned.scale)
cloud = np.r_[noisy, random.uniform(*scanned.bounds, (50, 3))]

surface = hpcms.reconstruct_surface(cloud)
surface.save("bunny.ply")
mesh = trimesh.Trimesh(surface.vertices, surface.triangles, process=False)
print(f"estimated noise over the added: {surface.report_['noise'] / (1e-3 * scanned.scale):.2f}")
print(f"closed: {mesh.is_watertight}, Euler characteristic: {mesh.euler_number}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.4), sharex=True, sharey=True)
left.scatter(*cloud[:, :2].T, s=0.5, c="black", linewidths=0)
order = np.argsort(mesh.triangles_center[:, 2])  # the far faces are drawn first
light = mesh.face_normals[order] @ [-0.4, 0.5, 0.77]
right.tripcolor(
    *mesh.vertices[:, :2].T, mesh.faces[order], facecolors=light, cmap="gray", vmin=-0.6
)
for axes, title in ((left, "The cloud"), (right, "The mesh")):
    axes.set(title=title, aspect=1)
    axes.set_axis_off()
figure.savefig("scan.jpg", dpi=100, bbox_inches="tight")
