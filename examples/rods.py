"""Dielectric rods at the vertices of an octagonal tiling have a complete gap for TM light.

The gap opens above the rods' first resonance, so the states below it number one for each rod. The tiling has
(1 + sqrt(2)) / 2 vertices in each unit of area. Usage: python rods.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import quasipde as qp

permittivity = qp.media.tiling("ammann-beenker", 1, vertices=12, radius=0.2)
light = qp.spectrum(0, frequencies=2 * np.pi * np.linspace(0.1, 0.5, 101), width=0.12, density=permittivity, tol=0.1)
print(light)

gap = max(light.gaps, key=lambda gap: gap.high - gap.low)
edges = np.array([gap.low, gap.high]) / (2 * np.pi)
print(f"the gap is from {edges[0]:.3f} to {edges[1]:.3f} in omega / (2 pi)")
assert abs(gap.count / ((1 + np.sqrt(2)) / 2) - 1) < 0.05
assert np.allclose(edges, [0.29, 0.44], atol=light.width / (2 * np.pi))

figure, (medium, states) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", width_ratios=[1, 1.5])
permittivity.plot(medium, window=(0, 12)).set_title("permittivity")
light.plot(states, kind="dos")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "rods.png", dpi=80)
