"""Stiffness by symmetry: a square lattice of waves is anisotropic, and a quasicrystal is isotropic.

A fourth-order tensor in the plane cannot tell any rotation of order five or more from full isotropy. Each medium here
has the same mean and the same extremes of Young's modulus. Give a file name to save the picture.
"""

import sys

from matplotlib.figure import Figure

import quasipde as qp

MEAN, SWING, POISSON = 1.0, 0.9, 0.3
ORDERS = {"square": 4, "octagonal": 8, "dodecagonal": 12}


def main() -> None:
    figure = Figure((13, 3.6), layout="constrained")
    *stress_axes, chart = figure.subplots(1, 3)
    print("medium         Young   Poisson  anisotropy  proved error")
    for name, order in ORDERS.items():
        young = qp.media.star(order, mean=MEAN, amplitude=SWING / (order // 2))
        result = qp.homogenize(qp.Elastic(young=young, poisson=POISSON, plane="stress"), tol=1e-6)
        moduli = result.moduli
        print("{:12} {young:8.5f} {poisson:8.5f} {anisotropy:10.1e} {:12.1e}".format(name, result.error, **moduli))
        assert moduli["anisotropy"] > 1e-2 if order == 4 else moduli["anisotropy"] < result.error
        if stress_axes:
            result.plot(stress_axes.pop(0), kind="stress_1", window=(-20, 20)).set_title(
                f"{name}: stress under tension"
            )
        result.plot(chart, kind="tensor").lines[-1].set_label(name)
    chart.set_ylim(0.7, 1)
    chart.legend()
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1], dpi=80)


if __name__ == "__main__":
    main()
