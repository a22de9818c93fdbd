"""Long waves and slow heat modes in a quasiperiodic medium approach those of the homogenized one.

A wave of the number k differs from the homogenized wave by k times the corrector, so the distance falls at first order
in k. Its amplitude alone is right to second order. Usage: python long_waves.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import quasipde as qp

MEDIUM = "4 + cos(x) + cos(sqrt(2)*x)"
# Each differs from every sum of the medium's own wave numbers.
NUMBERS = np.pi / np.array([20, 80, 160, 640])

effective = qp.homogenize(MEDIUM).tensor[0, 0]
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
for ax, name in zip(axes, ("heat", "wave")):
    distances, amplitude_errors = [], []
    for k in NUMBERS.tolist():
        start = qp.function(f"cos({k!r}*x)")
        if name == "heat":  # For two decay times.
            u, amplitude = qp.heat(MEDIUM, start, 2 / (effective * k**2), tol=1e-6).u[0], np.exp(-2)
        else:  # For one radian.
            u, amplitude = qp.wave(MEDIUM, start, 1 / (np.sqrt(effective) * k), tol=1e-7).u[0], np.cos(1)
        distances.append((u - amplitude * start).norm())
        amplitude_errors.append(abs(2 * (u * start).mean() - amplitude))
    order = np.polyfit(np.log(NUMBERS), np.log(distances), 1)[0]
    print(f"{name}: the distance falls at order {order:.2f}")
    assert abs(order - 1) < 0.1 and (np.array(amplitude_errors) < 0.1 * NUMBERS**2).all()
    ax.loglog(NUMBERS, distances, "o-", label=f"order {order:.2f}")
    ax.set(title=name, xlabel="wave number")
    ax.set_xticks(NUMBERS, [f"{k:.2g}" for k in NUMBERS])
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.legend()
axes[0].set_ylabel("distance from the homogenized solution")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "long_waves.png", dpi=80)
