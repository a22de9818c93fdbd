"""Linear elasticity: -div(C strain(u)) = f, in Voigt's notation with engineering shear strains."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import EPS, Array
from ...runtime.digits import with_uncertainty
from ..core.equation import Equation
from .conduction import Conduction

VOIGT_PAIRS = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}
# With this uncertainty, nothing is known of a ratio that lies between 0 and 1/2 or so.
_VAGUE_RATIO = 0.25
# With voids, a strain that meets less than this share of the largest stiffness meets none but for rounding.
_NO_STIFFNESS = 1e-13
# A load with more than this share along such a strain is not carried.
_NOT_CARRIED = 1e-6
# A ratio that is zero within an uncertainty as small as this is printed as 0.
_NEGLIGIBLE = 1e-3
PLANES = ("strain", "stress")


def _text(value: float, uncertainty: float, is_known: bool) -> str:
    """A constant, with its uncertainty if that is more than a guess."""
    if math.isnan(value):
        return "undefined"
    is_noise = abs(value) <= uncertainty < _NEGLIGIBLE
    number, doubt = with_uncertainty(0.0 if is_noise else value, uncertainty)
    return f"{number} ± {doubt}" if is_known and not is_noise else number


@dataclass(frozen=True)
class Elasticity(Equation):
    """The equation of a displacement. If `dim` is 2, `plane` says whether strain or stress vanishes across it."""

    dim: int
    plane: str = "strain"

    name = "elasticity"
    tensor_letter = "C"
    flux_name = "stress"
    directional_name = "Young's modulus"
    gradient_name = "strain"
    source_name = "the force"
    is_vector = True

    @property
    def derivative(self) -> Array:
        pairs = VOIGT_PAIRS[self.dim]
        derivative = np.zeros((self.dim, len(pairs), self.dim))
        for component, (i, j) in enumerate(pairs):
            derivative[i, component, j] = derivative[j, component, i] = 1
        return derivative

    @property
    def labels(self) -> Sequence[str]:
        return ["xyz"[i] + "xyz"[j] for i, j in VOIGT_PAIRS[self.dim]]

    @property
    def settings(self) -> dict[str, str]:
        return {"plane": self.plane}

    @property
    def scalar(self) -> Equation:
        return Conduction(self.dim)

    @property
    def isotropic_basis(self) -> Array:
        """Takes a strain to its dilatation and its shears, in which an isotropic stiffness is diag(K, mu, ..., mu).

        K is the bulk modulus of this dimension. Each modulus is then compared with its own mean, so nothing suffers as
        Poisson's ratio nears 1/2.
        """
        if self.dim == 2:
            return np.array([[1.0, 1, 0], [1, -1, 0], [0, 0, 1]])
        basis = np.eye(6)
        basis[:3, :3] = [[1, 1, 1], [1, -1, 0], np.array([1, 1, -2]) / math.sqrt(3)]
        return basis

    def isotropic_stiffness(self, bulk: float, shear: float) -> Array:
        """From the bulk modulus of this dimension."""
        dilatation, shears = self.isotropic_basis[:1], self.isotropic_basis[1:]
        return bulk * dilatation.T @ dilatation + shear * shears.T @ shears

    def moduli(self, tensor: Array) -> dict[str, float]:
        """Of the isotropic tensor that is nearest in the Frobenius norm, as three-dimensional constants."""
        from_basis = np.linalg.inv(self.isotropic_basis)
        diagonal = np.diag(from_basis.T @ tensor @ from_basis)
        own_bulk, shear = float(diagonal[0]), float(diagonal[1:].mean())
        if not tensor.any():
            return dict.fromkeys(("bulk", "shear", "young", "poisson", "anisotropy"), 0.0)
        to_mandel = np.sqrt(np.outer(self.multiplicities, self.multiplicities))
        distance = np.linalg.norm(to_mandel * (tensor - self.isotropic_stiffness(own_bulk, shear)))
        if self.dim == 2 and self.plane == "stress":
            poisson = (own_bulk - shear) / (own_bulk + shear)
            bulk = 4 * own_bulk * shear / (9 * shear - 3 * own_bulk) if own_bulk != 3 * shear else math.inf
        else:
            bulk = own_bulk if self.dim == 3 else own_bulk - shear / 3
            poisson = (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)
        anisotropy = float(distance / np.linalg.norm(to_mandel * tensor))
        young = 2 * shear * (1 + poisson)
        return {"bulk": bulk, "shear": shear, "young": young, "poisson": poisson, "anisotropy": anisotropy}

    def engineering_constants(self, tensor: Array) -> dict[str, float]:
        """From the compliance. A load that is not carried has the modulus 0, and no Poisson's ratio."""
        values, vectors = np.linalg.eigh(tensor)
        is_stiff = values > _NO_STIFFNESS * values.max()
        compliance = (vectors[:, is_stiff] / values[is_stiff]) @ vectors[:, is_stiff].T
        is_carried = np.linalg.norm(vectors[:, ~is_stiff], axis=1) < _NOT_CARRIED
        constants = {}
        for k, label in enumerate(self.labels):
            name = f"young_{label[0]}" if k < self.dim else f"shear_{label}"
            constants[name] = float(1 / compliance[k, k]) if is_carried[k] else 0.0
        for i, j in itertools.permutations(range(self.dim), 2):
            ratio = float(-compliance[i, j] / compliance[i, i]) + 0.0 if is_carried[[i, j]].all() else math.nan
            constants[f"poisson_{'xyz'[i]}{'xyz'[j]}"] = ratio
        return constants

    def _directional_rows(self, tensor: Array, error: float, is_known: bool) -> list[tuple[str, str]]:
        """A relative error e of the stiffness is one of e in each modulus, and of e / (1 - e) in the compliance."""
        constants, lines = self.engineering_constants(tensor), dict[str, list[str]]()
        for name, value in constants.items():
            kind, axes = name.split("_")
            uncertainty = error * value if error < 1 else math.inf
            if kind == "poisson" and not math.isnan(value):
                anisotropy = math.sqrt(constants[f"young_{axes[0]}"] / constants[f"young_{axes[1]}"])
                uncertainty = error * (anisotropy + abs(value)) / (1 - 2 * error) if error < 0.5 else math.inf
            text = "0" if kind != "poisson" and not value else _text(value, uncertainty, is_known)
            if axes == "".join(sorted(axes)):
                lines.setdefault(kind, []).append(f"{axes} {text}")
        return [(kind, ", ".join(parts)) for kind, parts in lines.items()]

    def summary(self, tensor: Array, error: float, is_known: bool) -> list[tuple[str, str]]:
        moduli = self.moduli(tensor)
        # The moduli are furthest off if the bulk and the shear modulus err in opposite ways.
        from_basis = np.linalg.inv(self.isotropic_basis)
        own_bulk = float((from_basis.T @ tensor @ from_basis)[0, 0])
        extremes = (
            [
                self.moduli(self.isotropic_stiffness(own_bulk * (1 + first), moduli["shear"] * (1 + second)))
                for first, second in itertools.product((-error, error), repeat=2)
            ]
            if error < 1
            else []
        )
        uncertainties = {
            name: max((abs(each[name] - value) for each in extremes), default=math.inf)
            for name, value in moduli.items()
        }
        uncertainties["anisotropy"] = 2 * error
        for name, value in moduli.items():  # A bare 0 would read as an exact one.
            if uncertainties[name] > (_VAGUE_RATIO if name in ("poisson", "anisotropy") else abs(value)):
                uncertainties[name] = math.inf
        constants = ", ".join(f"{name} {_text(value, uncertainties[name], is_known)}" for name, value in moduli.items())
        order = ", ".join(self.labels) + (f"; plane {self.plane}" if self.dim == 2 else "")
        return [("order", order), ("moduli", constants), *self._directional_rows(tensor, error, is_known)]

    def along(self, tensor: Array, directions: Array) -> Array:
        """The stress over the strain, under a tension along each row of unit `directions`."""
        tensions = np.array([directions[:, i] * directions[:, j] for i, j in VOIGT_PAIRS[self.dim]])
        values, vectors = np.linalg.eigh(tensor)
        # With voids, some strains may meet no resistance.
        return 1 / ((vectors.T @ tensions) ** 2 / values.clip(min=EPS**2 * (values.max() or 1))[:, None]).sum(axis=0)
