"""The ground state of the bichromatic lattice (V/2)(cos 2x + cos((sqrt(5) - 1) x)) localises at V = 1.112.

Below that depth the superfluid fraction falls to zero as a power of the distance from it, and a fit of that power gives
the threshold. Above it there is no quasiperiodic state. Usage: python threshold.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import curve_fit

import quasipde as qp

LATTICE = "V/2*(cos(2*x) + cos((sqrt(5) - 1)*x))"
DEPTHS = np.array([0.4, 0.6, 0.8, 0.9, 1.0, 1.05, 1.08, 1.1, 1.105, 1.108, 1.11])
NEAR = DEPTHS > 1.09


def state_at(depth: float) -> qp.GroundState:
    return qp.ground_state(LATTICE, coefficient=1, parameters={"V": depth}, tol=1e-3)


def depth_at(fraction: np.ndarray, factor: float, threshold: float, power: float) -> np.ndarray:
    return threshold - factor * fraction ** (1 / power)


states = list(map(state_at, DEPTHS))
fractions = np.array([state.superfluid_fraction[0, 0] for state in states])
fit = curve_fit(depth_at, fractions[NEAR], DEPTHS[NEAR], (1, 1.2, 0.5))[0]
print(f"the superfluid fraction vanishes at V = {fit[1]:.4f}, with the power {fit[2]:.2f}")
assert all(state.certified for state in states) and (np.diff(fractions) < 0).all()
assert round(fit[1], 3) == 1.112

try:
    state_at(1.12)
except qp.ConvergenceError as stopped:
    print(f"at V = 1.12, {stopped}")
    assert "localised" in str(stopped)
else:
    raise AssertionError("the state at V = 1.12 should be localised")

figure, (curve, picture) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
curve.plot(DEPTHS, fractions, "o", label="computed")
small = np.linspace(0, 0.6, 100)
curve.plot(depth_at(small, *fit), small, "k--", label="power law")
curve.set(xlabel="depth V", ylabel="superfluid fraction")
curve.legend()
states[-4].plot(picture, kind="logarithm", window=(0, 300))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "threshold.png", dpi=80)
