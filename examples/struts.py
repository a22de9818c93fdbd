"""Lattices of struts: conductivity and stiffness against density, beside the bounds of Hashin and Shtrikman.

Triangles carry a load by stretching their struts, and come near the bound. Rhombi must bend theirs.
So must squares under shear, which the nearest isotropic solid hides.
The run takes a minute or two. Usage: python struts.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import quasipde as qp

WIDTHS, TOL = (0.2, 0.3, 0.4), 0.08


def periodic(directions: int, spacing: str, width: float) -> qp.Function:
    """Families of parallel struts, with nodes 1 apart."""
    across = (f"(cos({j}*pi/{directions})*x + sin({j}*pi/{directions})*y)" for j in range(directions))
    struts = " | ".join(f"(cos(2*pi*{line}/{spacing}) > cos(pi*{width}/{spacing}))" for line in across)
    return qp.function(f"where({struts}, 1, 0)")


LATTICES = {
    "Penrose": lambda width: qp.media.tiling("penrose", 0, edges=1, width=width),
    "Ammann-Beenker": lambda width: qp.media.tiling("ammann-beenker", 0, edges=1, width=width),
    "square": lambda width: periodic(2, "1", 1.2 * width),
    "triangular": lambda width: periodic(3, "(sqrt(3)/2)", 0.7 * width),
}


def effective(medium: qp.Function | qp.Elastic) -> qp.Homogenization:
    try:
        return qp.homogenize(medium, tol=TOL, max_memory="2GB")
    except qp.ConvergenceError as stopped:
        return stopped.result


figure, (conduction, stiffness, stress) = plt.subplots(1, 3, figsize=(15, 4.5), layout="constrained")
for name, lattice in LATTICES.items():
    rows = []
    for width in WIDTHS:
        struts = lattice(width)
        conductor, solid = effective(struts), effective(qp.Elastic(young=struts, poisson=0.3, plane="stress"))
        density, conductivity = struts.mean(), np.trace(conductor.tensor) / 2
        young = solid.moduli["young"]
        print(f"{name:15} density {density:.2f}  conductivity {conductivity:.3f}  Young's modulus {young:.3f}")
        assert conductivity * (1 - conductor.error) < density / (2 - density)
        assert young * (1 - solid.error) < density / (3 - 2 * density)
        rows.append((density, conductivity, conductivity * conductor.error, young, young * solid.error))
    densities, *columns = np.transpose(rows)
    conduction.errorbar(densities, *columns[:2], marker="o", label=name)
    stiffness.errorbar(densities, *columns[2:], marker="o", label=name)

# A series is too smooth to show the stress in a strut, so a window of the tiling is solved as voxels.
x = (np.arange(400) + 0.5) * 8 / 400
image = LATTICES["Penrose"](WIDTHS[0])(x[:, None], x)
sample = qp.Function.from_samples(image, 2 * np.pi / 8 * np.eye(2), kind="voxels", mirror=True)
stretched = qp.homogenize(qp.Elastic(young=sample, poisson=0.3, plane="stress"), tol=1e-4)
stretched.plot(stress, kind="stress_1").set_title("Penrose: stress under a strain along x")
stress.images[0].set_clim(0, 0.6)

densities = np.linspace(0.3, 0.85)
conduction.plot(densities, densities / (2 - densities), "k--", label="upper bound, if isotropic")
stiffness.plot(densities, densities / (3 - 2 * densities), "k--")
conduction.set(xlabel="density", ylabel="conductivity")
stiffness.set(xlabel="density", ylabel="Young's modulus of the nearest isotropic solid")
conduction.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "struts.png", dpi=65)
