"""From an energy density and a mean gradient to a checked nonlinear problem."""

import sys
from collections.abc import Mapping

import numpy as np

from ...expressions.tree import is_real, remap
from ...formulas.formula import read_formula
from ...formulas.syntax import from_sympy
from ...functions.function import checked_dim, with_relations_in_reach
from ...lattice.torus import Torus
from ...lattice.waves import Wave
from ...runtime.arrays import Array, frozen, numeric
from ...runtime.errors import InputError, shorten
from ..core.energy import COMPONENTS, SIZE, UNKNOWNS, EnergyLaw, variables_of
from ..core.nonlinear import NonlinearProblem


def _checked_gradient(gradient: object, dim: int | None, least_dim: int) -> Array:
    values = np.atleast_1d(numeric(gradient, "the gradient"))
    if dim is not None and checked_dim(dim) < least_dim:
        raise InputError(f"the energy has {least_dim} dimensions, but dim is {dim}; leave dim out")
    allowed = range(least_dim, 4) if dim is None else [dim]
    if values.ndim != 1 or len(values) not in allowed:
        wanted = least_dim if dim is None else dim
        raise InputError(
            f"the gradient {shorten(gradient)} has the wrong length for an energy in R^{wanted}; give one number for "
            f"each axis, as in {[1, 0, 0][:wanted]}"
        )
    if values.any() and not 1e-30 < np.abs(values).max() < 1e30:
        raise InputError("the gradient's size must be 0, or between 1e-30 and 1e30; change the units")
    return frozen(values)


def pose_nonlinear(
    energy: object, gradient: object, dim: int | None, parameters: Mapping[str, str]
) -> NonlinearProblem:
    sympy = sys.modules.get("sympy")
    text = from_sympy(energy) if sympy and isinstance(energy, sympy.Basic) else energy
    if not isinstance(text, str):
        raise InputError(f'the energy must be a formula such as "(2 + cos(x))*g**4/4", not {shorten(energy)}')
    torus, node = read_formula(text, parameters, UNKNOWNS)
    used = variables_of(node)
    if not used:
        raise InputError(
            f"the energy {shorten(text)} has no gradient in it; write it in g = |grad u|, or in gx, gy and gz"
        )
    if clash := used & set(parameters):
        raise InputError(f"in an energy {min(clash)} is the gradient, and cannot name a parameter; rename that")
    if not is_real(node):
        raise InputError("the energy is complex; it must be real")
    mean = _checked_gradient(gradient, dim, max([torus.dim, *(1 + COMPONENTS.index(name) for name in used - {SIZE})]))
    if not torus.axes:  # Any one axis will do to compute on.
        torus, node = Torus(1, (Wave.rounded([1.0]),)), remap(node, np.zeros((0, 1), dtype=np.int64))
    torus, (node,) = with_relations_in_reach(Torus(len(mean), torus.waves), [node])
    problem = NonlinearProblem(torus, EnergyLaw(node, len(mean)), mean)
    problem.require_differentiable(float(np.linalg.norm(mean)) or 1.0)
    problem.require_convex()
    return problem
