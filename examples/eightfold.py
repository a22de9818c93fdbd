"""The ground state of the eightfold optical lattice localises at a depth between 1.76 and 1.78 recoil energies.

An extended state fills any window, so its inverse participation ratio falls as one over the area. That of a localised
state tends to a constant. Usage: python eightfold.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt

import quasipde as qp

# Four squared cosines, with their phases such that the deepest well is in the middle of the window.
LATTICE = "V*(sin(x)**2 + sin(y)**2 + sin((x + y)/sqrt(2))**2 + sin((x - y)/sqrt(2))**2)"
DEPTHS, HALF_SIDES = (1.76, 1.78), (24, 58, 90)

runs = {
    depth: [
        qp.eigenstates(LATTICE, (-half, half), coefficient=1, tol=1e-3, parameters={"V": depth}) for half in HALF_SIDES
    ]
    for depth in DEPTHS
}
ratios = {depth: [run.ipr[0] for run in own] for depth, own in runs.items()}
for depth, own in ratios.items():
    print(f"depth {depth}: inverse participation ratios", ", ".join(f"{ratio:.4f}" for ratio in own))
extended, localised = (own[-1] / own[-2] for own in ratios.values())
assert abs(extended / (HALF_SIDES[-2] / HALF_SIDES[-1]) ** 2 - 1) < 0.1
assert abs(localised - 1) < 0.1

figure, (curves, *pictures) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for depth, picture in zip(DEPTHS, pictures):
    curves.loglog([2 * half for half in HALF_SIDES], ratios[depth], "o-", label=f"depth {depth}")
    runs[depth][-1].plot(picture, kind="logarithm").set_title(f"|u| at depth {depth}")
curves.set(xlabel="side of the window", ylabel="inverse participation ratio")
curves.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "eightfold.png", dpi=80)
