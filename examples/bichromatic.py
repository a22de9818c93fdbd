"""A plane wave in a bichromatic lattice spreads in momentum as the lattice deepens.

In a shallow lattice the variance of the momentum is that of first-order perturbation theory. In a deep one it grows
only in proportion to the depth, since it is paid for by potential energy. Usage: python bichromatic.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import quasipde as qp

WAVES, MOMENTUM, TIMES = np.array([1, np.sqrt(2)]), 0.2, np.linspace(0, 6, 121)
DEPTHS = np.array([0.002, 0.01, 0.05, 0.25, 1, 4])


def variance(u: qp.Function) -> float:
    """Of the momentum about its first value: the mean square of (-i d/dx - MOMENTUM) u."""
    return (-1j * u.grad()[0] - MOMENTUM * u).norm() ** 2


def first_order(depth: float) -> float:
    kicks = np.concatenate([WAVES, -WAVES])[:, None]
    detunings = ((MOMENTUM + kicks) ** 2 - MOMENTUM**2) / 2
    return float(np.sum((kicks * depth * np.sin(detunings * TIMES[::10] / 2) / detunings) ** 2, axis=0).mean())


runs = [
    qp.schrodinger(f"{depth}*(cos(x) + cos(sqrt(2)*x))", f"exp({MOMENTUM}j*x)", TIMES, tol=1e-6) for depth in DEPTHS
]
spreads = np.array([np.mean([variance(u) for u in run.u[::10]]) for run in runs])
for depth, spread in zip(DEPTHS, spreads):
    print(f"depth {depth:<6g} variance of the momentum {spread:.4g}")
assert all(run.certified for run in runs) and (np.diff(spreads) > 0).all()
assert abs(spreads[0] / first_order(DEPTHS[0]) - 1) < 1e-3
assert 3 < spreads[-1] / spreads[-2] < 5

figure, (curve, picture) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
curve.loglog(DEPTHS, spreads, "o-", label="computed")
curve.loglog(DEPTHS, list(map(first_order, DEPTHS)), "k--", label="first order")
curve.set(xlabel="depth", ylabel="variance of the momentum")
curve.legend()
runs[-2].plot(picture, window=(0, 50))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bichromatic.png", dpi=80)
