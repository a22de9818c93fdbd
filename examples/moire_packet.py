"""A packet in a moire lattice spreads at a commensurate angle, and stays at an incommensurate one.

Two square lattices are twisted against each other. At the angle of the 3-4-5 triangle their sum is periodic, so the
packet tunnels from cell to cell. At 45 degrees no other well is like its own. Usage: python moire_packet.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import quasipde as qp

LATTICE = "-0.12*(cos(x) + cos(y) + cos(x*cos(angle) + y*sin(angle)) + cos(y*cos(angle) - x*sin(angle)))"
ANGLES = {"commensurate": "atan(3/4)", "incommensurate": "pi/4"}
TIMES = np.linspace(0, 600, 7)
WELL = np.linspace(-7, 7, 29)

figure, (curves, *pictures) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
kept = {}
for (name, angle), picture in zip(ANGLES.items(), pictures):
    lattice = qp.function(LATTICE, parameters={"angle": angle})
    # Diffusion in the lattice cools a Gaussian, which then has no fast waves that would leave at either angle.
    packet = qp.heat(0.5, "exp(-(x**2 + y**2)/16)", 25, reaction=lattice, tol=0.01).u[0]
    run = qp.schrodinger(lattice, packet, TIMES, tol=0.2)
    in_the_well = np.array([np.sum(np.abs(u(WELL[:, None], WELL)) ** 2) for u in run.u])
    kept[name] = in_the_well / in_the_well[0]
    print(f"{name}: the well keeps {kept[name][-1]:.2f} of the packet, whose spread is {run.spread[-1]:.0f}")
    curves.plot(TIMES, kept[name], "o-", label=name)
    run.plot(picture, window=(-35, 35), points=150).set_title(f"{name}, t = {TIMES[-1]:g}")
assert kept["commensurate"][-1] < 0.5 and kept["incommensurate"].min() > 0.85

curves.set(xlabel="t", ylabel="share left in the first well", ylim=(0, 1.05))
curves.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "moire_packet.png", dpi=80)
