"""Which inputs decide the flow through a borehole: python surrogate.py

The model is the borehole function, a common test of surrogates, for water that flows between two
aquifers. It stands for a simulator that is costly to run, and needs no data.
"""

import matplotlib.pyplot as plt
import numpy as np

import hpcms

INPUTS = {
    "radius": (0.05, 0.15),
    "radius of influence": (100, 50_000),
    "upper transmissivity": (63_070, 115_600),
    "upper head": (990, 1110),
    "lower transmissivity": (63.1, 116),
    "lower head": (700, 820),
    "length": (1120, 1680),
    "conductivity": (9855, 12_045),
}


def flow(x):
    radius, influence, upper, upper_head, lower, lower_head, length, conductivity = x.T
    logarithm = np.log(influence / radius)
    resistance = 1 + 2 * length * upper / (logarithm * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (logarithm * resistance)


model = hpcms.AdaptiveSparseGrid(INPUTS, budget=500).fit(flow)
x = np.random.default_rng(0).uniform(*np.transpose(list(INPUTS.values())), (2000, len(INPUTS)))
print(f"relative error at new points: {np.std(model.predict(x) - flow(x)) / np.std(flow(x)):.1e}")
print(f"mean flow: {model.mean():.2f} m³ a year")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
left.loglog(*np.transpose(model.report_["convergence"]), "o-")
left.set(title="Estimated error", xlabel="runs of the simulator")
indices = model.sobol_indices()
right.barh(list(INPUTS), indices.total_order, label="total")
right.barh(list(INPUTS), indices.first_order, height=0.4, label="first order")
right.set(title="Sobol indices", xlabel="share of the variance")
right.invert_yaxis()
right.legend()
figure.savefig("surrogate.jpg", dpi=100)
