"""An isotropic solid from any two of its five constants."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ...expressions.tree import Node, constant_like, constant_value, operate
from ..core.coefficient import Coefficient
from ..core.ellipticity import NotPositive, check_ellipticity, place_of, value_at
from .elasticity import Elasticity

CONSTANTS = {
    "young": "Young's modulus",
    "poisson": "Poisson's ratio",
    "bulk": "the bulk modulus",
    "shear": "the shear modulus",
    "lame": "Lame's parameter",
}


@dataclass(frozen=True)
class _Term:
    """An expression with arithmetic operators, so that the relations below read as they do in a book."""

    node: Node

    def _with(self, name: str, *operands: "_Term | float") -> "_Term":
        return _Term(operate(name, [a.node if isinstance(a, _Term) else constant_like(self.node, a) for a in operands]))

    def __add__(self, other: "_Term | float") -> "_Term":
        return self._with("add", self, other)

    def __mul__(self, other: "_Term | float") -> "_Term":
        return self._with("mul", self, other)

    def __truediv__(self, other: "_Term | float") -> "_Term":
        return self._with("div", self, other)

    def __sub__(self, other: "_Term") -> "_Term":
        return self + other * -1

    def __rsub__(self, other: float) -> "_Term":
        return self * -1 + other

    def sqrt(self) -> "_Term":
        return self._with("sqrt", self)

    __radd__ = __add__
    __rmul__ = __mul__


class _Condition(NamedTuple):
    """An expression without quotients that must be positive, and what it means if it is not."""

    term: _Term
    complaint: str


_POISSON_RANGE = "Poisson's ratio must stay strictly between -1 and 1/2"


def _conditions(given: Mapping[str, _Term]) -> list[_Condition]:
    """All hold exactly where the bulk and the shear modulus are positive."""
    conditions = [
        _Condition(given[name], f"{CONSTANTS[name]} must stay above a positive constant")
        for name in ("young", "bulk", "shear")
        if name in given
    ]
    if "poisson" in given:
        conditions += [_Condition(term, _POISSON_RANGE) for term in (1 - 2 * given["poisson"], 1 + given["poisson"])]
    match given:
        case {"poisson": nu, "lame": lame}:
            conditions.append(
                _Condition(lame * nu, "these two must have one sign and not vanish, or give another pair")
            )
        case {"young": young, "shear": shear}:
            conditions.append(_Condition(3 * shear - young, f"{_POISSON_RANGE}, so young below 3 shear"))
        case {"young": young, "bulk": bulk}:
            conditions.append(_Condition(9 * bulk - young, f"{_POISSON_RANGE}, so young below 9 bulk"))
        case {"lame": lame, "shear": shear}:
            conditions.append(_Condition(3 * lame + 2 * shear, f"{_POISSON_RANGE}, so lame above -2/3 shear"))
        case {"lame": lame, "bulk": bulk}:
            conditions.append(_Condition(bulk - lame, f"{_POISSON_RANGE}, so lame below bulk"))
    return conditions


def _bulk_and_shear(given: Mapping[str, _Term]) -> tuple[_Term, _Term]:
    match given:
        case {"bulk": bulk, "shear": shear}:
            return bulk, shear
        case {"young": young, "poisson": nu}:
            return young / (3 * (1 - 2 * nu)), young / (2 * (1 + nu))
        case {"bulk": bulk, "poisson": nu}:
            return bulk, bulk * (1.5 * (1 - 2 * nu) / (1 + nu))
        case {"shear": shear, "poisson": nu}:
            return shear * (2 * (1 + nu) / (3 * (1 - 2 * nu))), shear
        case {"lame": lame, "poisson": nu}:
            return lame * ((1 + nu) / (3 * nu)), lame * ((1 - 2 * nu) / (2 * nu))
        case {"young": young, "shear": shear}:
            return shear * (young / (3 * (3 * shear - young))), shear
        case {"young": young, "bulk": bulk}:
            return bulk, bulk * (3 * young / (9 * bulk - young))
        case {"lame": lame, "shear": shear}:
            return lame + 2 * shear / 3, shear
        case {"lame": lame, "bulk": bulk}:
            return bulk, 1.5 * (bulk - lame)
    young, lame = given["young"], given["lame"]
    root = ((young + lame) * (young + lame) + 8 * lame * lame).sqrt()
    return (young + 3 * lame + root) / 6, (young - 3 * lame + root) / 4


def _bulk_in_plane_stress(given: Mapping[str, _Term], bulk: _Term, shear: _Term) -> _Term:
    if "poisson" in given:  # This form keeps a polynomial one.
        return shear * ((1 + given["poisson"]) / (1 - given["poisson"]))
    return shear * (9 * bulk / (3 * bulk + 4 * shear))


def isotropic_moduli(constants: Mapping[str, Node], equation: Elasticity) -> tuple[Node, Node]:
    """The bulk modulus of the equation's own dimension, and the shear modulus."""
    given = {name: _Term(node) for name, node in constants.items()}
    bulk, shear = _bulk_and_shear(given)
    if equation.dim == 2:
        bulk = bulk + shear / 3 if equation.plane == "strain" else _bulk_in_plane_stress(given, bulk, shear)
    return bulk.node, shear.node


def check_constants(constants: Mapping[str, Node]) -> None:
    """Raises NotPositive where they describe no stable solid in three dimensions."""
    given = {name: _Term(node) for name, node in constants.items()}
    for term, complaint in _conditions(given):
        if (constant := constant_value(term.node)) is not None and constant.real > 0:
            continue
        try:
            check_ellipticity(Coefficient.scalar(term.node, name="an elastic constant"))
        except NotPositive as refusal:
            assert refusal.point is not None
            values = " and ".join(f"{name} = {value_at(node, refusal.point):.6g}" for name, node in constants.items())
            where = place_of(list(constants.values()), refusal.point)
            restated = NotPositive(f"the stiffness is not positive definite {where}, with {values}; {complaint}")
            restated.point = refusal.point
            raise restated from None
