"""In a shallow bichromatic lattice the low states are localised and the high ones are not.

Yao, Khoudli, Bresque and Sanchez-Palencia (2019) found that the lowest state localises at a depth of 1.112. Somewhat
above it, a mobility edge parts the two kinds of state. Usage: python mobility_edge.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import quasipde as qp

LATTICE, ENERGIES = "V/2*(cos(2*x) + cos((sqrt(5) - 1)*x))", np.linspace(-1, 2.5, 351)

runs = {depth: qp.spectrum(LATTICE, ENERGIES, width=0.02, coefficient=1, parameters={"V": depth}) for depth in (1, 2)}
print(runs[2])
assert "not localised throughout" in str(runs[1])
assert "localised below, not localised above" in str(runs[2])

# The edge lies in a gap. Below it every solution grows; above it there are bands in which none does.
deep = runs[2]
first_extended = ENERGIES[deep.lyapunov < 1e-3].min()
edge = max((gap for gap in deep.gaps if gap.high < first_extended + 0.01), key=lambda gap: gap.high)
print(f"the mobility edge is in the gap from {edge.low:.3f} to {edge.high:.3f}, with the label {edge.label}")
assert deep.lyapunov[edge.low > ENERGIES].min() > 0.05
# Below it lies one state for each period of the shorter lattice.
assert abs(edge.count * np.pi - 1) < 1e-6
assert np.allclose(edge[:2], [0.790, 1.492], atol=2e-3)

figure, axes = plt.subplots(2, 1, figsize=(8, 5), layout="constrained", sharex=True)
for ax, kind in zip(axes, ("dos", "lyapunov")):
    deep.plot(ax, kind=kind)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "mobility_edge.png", dpi=80)
