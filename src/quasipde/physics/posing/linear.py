"""From what the user gave to a checked problem."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import Node, is_zero, remap, sampled_sizes
from ...functions.function import Function, FunctionLike, MatrixLike, function, together, with_relations_in_reach
from ...lattice.torus import Torus
from ...lattice.waves import Wave
from ...runtime.errors import InputError, shorten
from ..core.ellipticity import NotPositive
from ..core.equation import Equation, Material, Row, is_sequence, is_sympy_matrix
from ..core.loading import MeanFields, Source
from ..core.problem import Problem
from ..core.voxels import Voxels, as_voxel_values, has_sharp_voids
from ..core.zero_order import with_last_entry
from ..equations.conduction import Conduction, conductor
from ..equations.elastic import Elastic, solid
from ..equations.elasticity import Elasticity
from ..equations.polarised import polarised
from ..equations.reaction import Reaction
from .holes import FilledHoles, with_holes_filled

CoefficientLike: TypeAlias = FunctionLike | MatrixLike | Elastic
SourceLike: TypeAlias = FunctionLike | Sequence[FunctionLike]

EQUATIONS: dict[str, Callable[..., Equation]] = {Conduction.name: Conduction, Elasticity.name: Elasticity}
# A longer relation than this keeps space away from no point of the torus by enough to matter.
_LONGEST_FOR_POSITIVITY = 2048


class Posed(NamedTuple):
    """A problem, and the user's material, source and reaction as functions on its torus."""

    problem: Problem
    material: Material
    source: Row
    reaction: Function | None = None


def material_of(coefficient: CoefficientLike, dim: int | None = None, fields: Sequence[Function] = ()) -> Material:
    """The one place that tells the equations apart. `fields` are the components of a source or a solution."""
    least_dim = max([1, *(field._torus.dim for field in fields)])
    if isinstance(coefficient, Elastic):
        return solid(coefficient._resolved({}), dim, max(least_dim, min(len(fields), 3)))
    return conductor(coefficient, dim, least_dim)


def components_of(given: Any) -> list[Function]:
    """A function, or a vector of them, as a list."""
    if is_sympy_matrix(given):
        given = list(given)
    if isinstance(given, np.ndarray) and given.size > 3:
        raise InputError(f"expected a function, not {shorten(given)}; for sampled values use Function.from_samples")
    return [function(part) for part in (given if is_sequence(given) else [given])]


def matching(fields: Sequence[Function], equation: Equation, name: str) -> list[Function]:
    """The components of a source or a solution, in the equation's space."""
    if len(fields) != equation.components:
        wanted = "one function" if equation.components == 1 else f"a tuple of {equation.components} functions"
        raise InputError(
            f"{name} has {len(fields)} component{'s' * (len(fields) != 1)}, "
            f"but {equation.name} in R^{equation.dim} needs {wanted}"
        )
    return [function(field, equation.dim) for field in fields]


def scalar_or_vector(components: Sequence[Function]) -> Function | Row:
    return components[0] if len(components) == 1 else tuple(components)


def spare_torus(functions: Sequence[Function]) -> list[Function]:
    """Constants span no torus; any one axis will do to compute on."""
    if any(f._torus.axes for f in functions):
        return []
    return [Function(Torus(1, (Wave.rounded([1.0]),)), Series.constant(0, 1))]


def require_real(functions: Sequence[Function], name: str) -> None:
    if not all(function._real for function in functions):
        raise InputError(f"{name} is complex; it must be real (mode -k needs the conjugate amplitude of mode k)")


def _reactions(reaction: FunctionLike | None, coefficient: CoefficientLike) -> list[Function]:
    """One, or none if it is zero."""
    given = [] if reaction is None else [function(reaction)]
    require_real(given, "the reaction")
    if given and isinstance(coefficient, Elastic):
        raise InputError("a reaction goes with conduction, and not with Elastic; leave it out")
    return [own for own in given if not is_zero(own._node)]


def pose(
    coefficient: CoefficientLike,
    source: SourceLike | None = None,
    dim: int | None = None,
    as_voxels: bool = False,
    reaction: FunctionLike | None = None,
    free_field: Sequence[FunctionLike] | None = None,
) -> Posed:
    """Lift and check a problem. With no source it is the problem of homogenization.

    `as_voxels` takes the coefficient's samples for voxels, unless the user said that they are smooth.
    `free_field` adds a load to those of homogenization: the polarisation that is the coefficient times this field.
    """
    forces, reactions = [] if source is None else components_of(source), _reactions(reaction, coefficient)
    material = material_of(coefficient, dim, forces + reactions)
    if free_field is not None:
        material = polarised(material, [function(part, material.equation.dim) for part in free_field])
    if source is not None:
        forces = matching(forces, material.equation, material.equation.source_name)
    functions = [*material.functions, *forces, *(function(own, material.equation.dim) for own in reactions)]
    require_real(material.functions, "the coefficient")
    torus, nodes = with_relations_in_reach(*together(functions + spare_torus(functions)))
    nodes = nodes[: len(functions)]
    count = len(material.functions)
    own, sources = as_voxel_values(nodes[:count], all_of_them=as_voxels), nodes[count:]
    filled: FilledHoles | None = None
    while True:
        try:
            return (
                _with_reaction(material, torus, own, *sources)
                if reactions
                else _posed(material, torus, own, sources, filled)
            )
        except NotPositive as refusal:
            if reactions and refusal.is_at_a_void:
                raise InputError("a reaction does not go with voids; give them a small value") from None
            if not reactions and has_sharp_voids(own):
                own = as_voxel_values(own)
                continue
            if not reactions and not filled and (filled := with_holes_filled(material, own, refusal.point)):
                continue
            # With a long relation unused, the torus has points that space never comes near.
            folded = torus.folded(np.full(torus.axes, _LONGEST_FOR_POSITIVITY))
            if not folded or any(sampled_sizes(node).any() for node in nodes):
                raise
            torus, mapping = folded
            own, sources = ([remap(node, mapping) for node in part] for part in (own, sources))
            filled = None


def _posed(material: Material, torus: Torus, own: list[Node], sources: list[Node], filled: FilledHoles | None) -> Posed:
    voxels = Voxels.checked(material, torus, own)
    solid = filled.nodes if filled else own
    if voxels is None:
        material.check(solid)
    coefficient = material.coefficient(solid)
    loading = Source(tuple(sources)) if sources else MeanFields(coefficient.size)
    problem = Problem.checked(torus, material.equation, coefficient, loading, voxels)
    forces = tuple(Function(torus, node) for node in sources)
    return Posed(replace(problem, hole=filled.hole) if filled else problem, material.on(torus, own), forces)


def _with_reaction(material: Material, torus: Torus, own: list[Node], source: Node, reaction: Node) -> Posed:
    coefficient = with_last_entry(material.coefficient(own), reaction)
    problem = Problem.checked(torus, Reaction(material.equation.dim), coefficient, Source((source,)))
    return Posed(problem, material.on(torus, own), (Function(torus, source),), Function(torus, reaction))
