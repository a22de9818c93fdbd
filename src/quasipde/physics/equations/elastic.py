"""The public Elastic, and the materials that it stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ...expressions.tree import Node
from ...functions.function import Function, FunctionLike, MatrixLike, checked_dim, function, together
from ...runtime.arrays import Array
from ...runtime.errors import InputError, unknown
from ..core.coefficient import Coefficient
from ..core.equation import Material, Matrix, MatrixMaterial, square_rows
from ..core.pattern import Pattern
from .elasticity import PLANES, Elasticity
from .isotropic import CONSTANTS, check_constants, isotropic_moduli

_DIM_OF_A_STIFFNESS = {3: 2, 6: 3}


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Elastic:
    """A linearly elastic material, to be given to `homogenize` or `solve` as the coefficient.

    Give two of the five constants of an isotropic solid, or the whole `stiffness`.

    Parameters
    ----------
    young, poisson, bulk, shear, lame : number, formula or Function, optional
        Young's modulus, Poisson's ratio, the bulk and shear moduli, and Lame's first parameter. They are the constants
        of the solid in three dimensions, also in a plane problem. A formula may use the job's `parameters`.
    stiffness : nested list of numbers, formulas or Functions, optional
        Symmetric, in Voigt form with engineering shear strains: 3 x 3 in the order xx, yy, xy, or 6 x 6 in the order
        xx, yy, zz, yz, xz, xy.
    plane : {"strain", "stress"}
        In two dimensions, which of the two vanishes across the plane. A 3 x 3 `stiffness` is used as it is, and
        `plane` then says only how `moduli` are read from the result.

    Raises
    ------
    InputError
        For one constant or three, or a stiffness of another size. The values are checked when a job is run.

    Examples
    --------
    >>> solid = qp.Elastic(young="3 + cos(x) + cos(sqrt(2)*y)", poisson=0.3)
    >>> result = qp.homogenize(solid)
    >>> result.tensor.shape, result.certified
    ((3, 3), True)
    >>> round(result.moduli["young"], 3)
    2.764
    """

    young: Function | None
    poisson: Function | None
    bulk: Function | None
    shear: Function | None
    lame: Function | None
    stiffness: Matrix | None
    plane: str
    _typed: dict[str, Any]

    def __init__(
        self,
        *,
        young: FunctionLike | None = None,
        poisson: FunctionLike | None = None,
        bulk: FunctionLike | None = None,
        shear: FunctionLike | None = None,
        lame: FunctionLike | None = None,
        stiffness: MatrixLike | None = None,
        plane: str = "strain",
    ) -> None:
        constants = {"young": young, "poisson": poisson, "bulk": bulk, "shear": shear, "lame": lame}
        given = [name for name, value in (constants | {"stiffness": stiffness}).items() if value is not None]
        if given != ["stiffness"] and (len(given) != 2 or "stiffness" in given):
            raise InputError(
                f"Elastic needs exactly two of the constants {', '.join(CONSTANTS)}, or stiffness alone; "
                f"it was given {', '.join(given) or 'none'}"
            )
        if not isinstance(plane, str) or plane.lower() not in PLANES:
            raise unknown("plane", plane, PLANES)
        for name, value in constants.items():
            object.__setattr__(self, name, None if value is None else _real_function(value, name))
        object.__setattr__(self, "stiffness", None if stiffness is None else _stiffness_rows(stiffness))
        object.__setattr__(self, "plane", plane.lower())
        object.__setattr__(self, "_typed", constants | {"stiffness": square_rows(stiffness)})

    @property
    def _given(self) -> dict[str, Function | Matrix]:
        values = {name: getattr(self, name) for name in (*CONSTANTS, "stiffness")}
        return {name: value for name, value in values.items() if value is not None}

    def _resolved(self, parameters: Mapping[str, str]) -> "Elastic":
        """With its formulas read under a job's parameters."""

        def read(value: Any, name: str) -> Any:
            if isinstance(value, list | tuple):
                return [read(part, name) for part in value]
            return _real_function(value, name, parameters)

        given = {name: self._typed[name] if parameters else value for name, value in self._given.items()}
        return Elastic(**{name: read(value, name) for name, value in given.items()}, plane=self.plane)

    def __repr__(self) -> str:
        size = len(self.stiffness or ())
        content = f"{size} x {size} stiffness" if size else ", ".join(f"{k}={v!r}" for k, v in self._given.items())
        return f"Elastic({content}{', plane stress' * (self.plane == 'stress')})"


def _real_function(value: FunctionLike, name: str, parameters: Mapping[str, str] | None = None) -> Any:
    """Until there are `parameters`, a formula with an unknown name stays as it is."""
    try:
        made = function(value, parameters=parameters)
    except InputError as error:
        if parameters is None and "unknown name" in str(error):
            return value
        raise InputError(f"{name}: {error}") from None
    if not made._real:
        raise InputError(f"{name} is complex; it must be real")
    return made


def _stiffness_rows(stiffness: MatrixLike) -> Matrix:
    rows = square_rows(stiffness)
    if rows is None or len(rows) not in _DIM_OF_A_STIFFNESS:
        found = "not a square matrix" if rows is None else f"{len(rows)} x {len(rows)}"
        raise InputError(f"the stiffness is {found}; give its Voigt form, 3 x 3 in the plane or 6 x 6 in space")
    made: dict[str, Function] = {}

    def entry(value: FunctionLike, i: int, j: int) -> Function:
        """A formula that stands in several places is read once."""
        name = f"entry ({i + 1}, {j + 1}) of the stiffness"
        if not isinstance(value, str):
            return _real_function(value, name)
        return made[value] if value in made else made.setdefault(value, _real_function(value, name))

    return tuple(tuple(entry(value, i, j) for j, value in enumerate(row)) for i, row in enumerate(rows))


@dataclass(frozen=True, eq=False)
class IsotropicSolid(Material):
    """A solid given by the two constants that `names` lists."""

    equation: Elasticity
    names: tuple[str, ...]

    def coefficient(self, nodes: Sequence[Node]) -> Coefficient:
        constants = dict(zip(self.names, nodes))
        basis = self.equation.isotropic_basis
        pattern = Pattern.diagonal([0] + [1] * (len(basis) - 1))
        return Coefficient(pattern, isotropic_moduli(constants, self.equation), basis, "the stiffness")

    def check(self, nodes: Sequence[Node]) -> None:
        check_constants(dict(zip(self.names, nodes)))

    def is_void(self, values: Array) -> Array:
        return super().is_void(values[[name != "poisson" for name in self.names]])

    def matrix(self) -> Sequence[Sequence[Function | None]]:
        torus, nodes = together(self.functions)
        bulk, shear = (Function(torus, node) for node in isotropic_moduli(dict(zip(self.names, nodes)), self.equation))
        shares = np.stack([self.equation.isotropic_stiffness(1, 0), self.equation.isotropic_stiffness(0, 1)], axis=-1)

        @cache
        def entry(of_bulk: float, of_shear: float) -> Function | None:
            return of_bulk * bulk + of_shear * shear if of_bulk or of_shear else None

        return [[entry(*pair) for pair in row] for row in shares.tolist()]

    def fields(self) -> dict[str, Function]:
        return {f"coefficient_{name}": constant for name, constant in zip(self.names, self.functions)}

    def stated(self) -> Elastic:
        constants: dict[str, Any] = dict(zip(self.names, self.functions))
        return Elastic(**constants, plane=self.equation.plane)


@dataclass(frozen=True, eq=False)
class AnisotropicSolid(MatrixMaterial):
    """A solid given by its whole stiffness."""

    equation: Elasticity

    name = "the stiffness"

    def stated(self) -> Elastic:
        return Elastic(stiffness=self.matrix(), plane=self.equation.plane)


def solid(elastic: Elastic, dim: int | None, least_dim: int) -> Material:
    """Without `dim`, constants in x and y alone make a plane problem."""
    dim = None if dim is None else checked_dim(dim)
    if dim == 1:
        raise InputError("elasticity needs two or three dimensions; give dim 2 or 3, also for layers across x")
    constants = {name: value for name, value in elastic._given.items() if isinstance(value, Function)}
    if elastic.stiffness is None:
        dim = dim or max(2, least_dim, *(constant._torus.dim for constant in constants.values()))
    else:
        size = len(elastic.stiffness)
        if dim not in (None, _DIM_OF_A_STIFFNESS[size]):
            raise InputError(
                f"the stiffness is {size} x {size} but dim is {dim}; it is 3 x 3 in the plane and 6 x 6 in space"
            )
        dim = _DIM_OF_A_STIFFNESS[size]
    if dim == 3 and elastic.plane == "stress":
        raise InputError("plane stress is for two dimensions, and this problem has three; leave plane out")
    equation = Elasticity(dim, elastic.plane)
    in_space = cache(partial(function, dim=dim))
    if elastic.stiffness is None:
        return IsotropicSolid(equation, tuple(map(in_space, constants.values())), tuple(constants))
    return AnisotropicSolid(equation, tuple(in_space(entry) for row in elastic.stiffness for entry in row))
