"""What homogenization is for: -div(a(x/eps) grad u) = 1 on the unit square, with u = 0 on its edge.

As eps shrinks, u approaches the solution u0 of the same problem with the constant tensor A*, at the rate eps. Its
gradient does not, until the correctors are added: u1 = u0 + eps chi_j(x/eps) d_j u0 approaches u in the energy norm,
at least as fast as sqrt(eps), the rate of its boundary layer. Run with a file name to draw the three solutions.
"""

import sys
from collections.abc import Callable

import numpy as np
import skfem
from skfem.helpers import dot, grad, mul

import quasipde as qp

a = qp.media.star(8, mean=4.5, wavenumber="2*pi")
medium = qp.homogenize(a, tol=1e-6)
basis = skfem.Basis(skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 97)] * 2), skfem.ElementQuad2(), intorder=5)
load = skfem.LinearForm(lambda v, _: v).assemble(basis)
mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
laplacian = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)


def solve(flux: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    stiffness = skfem.BilinearForm(lambda u, v, _: dot(flux(grad(u)), grad(v))).assemble(basis)
    return skfem.solve(*skfem.condense(stiffness, load, D=basis.get_dofs()))


def distance(matrix: object, u: np.ndarray, v: np.ndarray) -> float:
    return float(np.sqrt((u - v) @ (matrix @ (u - v)) / (u @ (matrix @ u))))


u0 = solve(lambda slope: mul(medium.tensor[:, :, None, None], slope))
slopes = [basis.project(component) for component in basis.interpolate(u0).grad]
scales, errors = [1 / 3, 1 / 6, 1 / 12, 1 / 24], []
print("eps      |u - u0|   |grad (u - u0)|   |grad (u - u1)|")
for eps in scales:
    values = a(*np.asarray(basis.global_coordinates()) / eps)
    u = solve(lambda slope, values=values: values * slope)
    u1 = u0 + eps * sum(chi(*basis.doflocs / eps) * slope for chi, slope in zip(medium.correctors, slopes))
    errors.append([distance(mass, u, u0), distance(laplacian, u, u0), distance(laplacian, u, u1)])
    print("1/{:<6.0f} {:<10.2e} {:<17.2e} {:.2e}".format(1 / eps, *errors[-1]))

rates = np.polyfit(np.log(scales), np.log(errors), 1)[0]
print("rate     {:<10.2f} {:<17.2f} {:.2f}".format(*rates))
assert 0.8 < rates[0] < 1.3, "u - u0 should fall as eps"
assert abs(rates[1]) < 0.15, "without the correctors the gradient should not converge"
assert rates[2] > 0.5, "with them it should, at least as fast as sqrt(eps)"

if len(sys.argv) > 1:
    from matplotlib.figure import Figure

    figure = Figure((7, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    line = np.flatnonzero(np.isclose(basis.doflocs[1], 0.5))
    line = line[np.argsort(basis.doflocs[0, line])]
    x = basis.doflocs[0, line]
    for values, label, style in ((u, "u", "-"), (u1, "corrected", "--"), (u0, "homogenized", "k-")):
        left.plot(x[:97], np.gradient(values[line], x)[:97], style, linewidth=1, label=label)
    left.set(xlabel="x, at y = 1/2", ylabel="du/dx", title=f"eps = 1/{1 / eps:.0f}")
    right.loglog(scales, errors, "o-", label=["u - u0", "grad (u - u0)", "grad (u - u1)"])
    right.set(xlabel="eps", ylabel="relative error")
    right.tick_params(axis="x", which="minor", labelbottom=False)
    right.set_xticks(scales, [f"1/{1 / scale:.0f}" for scale in scales])
    left.legend(fontsize="small")
    right.legend(fontsize="small")
    figure.savefig(sys.argv[1], dpi=90)
