"""The nonlinear cell problem: the least mean of a convex energy density, over gradients that have a given mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...expressions.points import random_angles
from ...expressions.series import Series
from ...expressions.tree import JUMPING, Node, Operation, constant_value, extents, remap, walk
from ...lattice.torus import Torus
from ...ranges.jumps import is_discontinuous
from ...ranges.kinks import has_kinks
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from .ellipticity import place_of
from .energy import LEAST_SIZE, EnergyLaw, Local, variables_of

_POINTS = 512
# A curvature below this share of the largest is rounding, of either sign.
FLAT = 1e-10
# A kink keeps its step in the flux between these numbers of bisections; a power above 1.05 does not.
_FEWER_BISECTIONS = 20
_MORE_BISECTIONS = 45
_KEPT_SHARE = 0.5  # The step is kept if it changes by less than this factor.
_LEAST_STEP = 1e-7  # A smaller step, against the usual flux, is no kink.
_ABOVE_NOISE = 100
_SWITCHES = JUMPING | {"abs", "min", "max"}


@dataclass(frozen=True, eq=False)
class NonlinearProblem:
    """A law on a torus, at a mean gradient. `start` is a guess at the corrector, from a nearby problem."""

    torus: Torus
    law: EnergyLaw
    gradient: Array
    start: Series | None = None

    @property
    def dim(self) -> int:
        return len(self.gradient)

    @cached_property
    def extents(self) -> Array:
        return extents(self.law.node)

    @cached_property
    def jumps(self) -> bool:
        return any(map(is_discontinuous, self.law.data))

    @property
    def kinks(self) -> bool:
        """In space. One in the gradient is refused."""
        return any(map(has_kinks, self.law.data))

    def moved(self, torus: Torus, mapping: Array) -> "NonlinearProblem":
        return NonlinearProblem(torus, EnergyLaw(remap(self.law.node, mapping), self.dim), self.gradient)

    @cached_property
    def _rows(self) -> Array:
        return random_angles(_POINTS, self.torus.axes)

    @cached_property
    def _data(self) -> list[Array]:
        return self.law.data_at(self._rows)

    def _at(self, gradients: Array, is_perturbed: bool = False) -> Local:
        """At the random points, each with its own gradient or all with one."""
        every = np.broadcast_to(gradients.reshape(self.dim, -1), (self.dim, _POINTS))
        return self.law.at(self._data, every, is_perturbed=is_perturbed)

    def _noise(self, gradients: Array) -> tuple[Array, Array]:
        """What rounding may do to the energy and to the flux. It is large in cosh(g) - 1 for a small g."""
        plain, perturbed = self._at(gradients), self._at(gradients, is_perturbed=True)
        with np.errstate(invalid="ignore"):
            return np.abs(plain.energy - perturbed.energy), np.abs(plain.flux - perturbed.flux).max(axis=0)

    @cached_property
    def rounding(self) -> tuple[float, float]:
        """The same for their means, near the mean gradient."""
        of_energy, of_flux = self._noise(self.gradient) if self.gradient.any() else (np.zeros(1), np.zeros(1))
        return float(of_energy.mean()), float(of_flux.mean())

    def _directions(self, seed: int) -> Array:
        return np.random.default_rng(seed).normal(size=(self.dim, _POINTS))

    def mean_hessian(self, gradient: Array) -> Array:
        return self.law.pattern.dense(list(self._at(gradient).hessian.mean(axis=1)))

    def tangent_at_rest(self) -> Array | None:
        """If the gradient is zero, nothing flows, and the law is a power there: its tangent's diagonal.

        An entry is 0 or infinite; or NaN for an axis along which the law is no such power.
        """
        usual = np.abs(self._at(np.ones(self.dim)).flux).max()
        if self.gradient.any() or np.abs(self._at(self.gradient).flux).max() > FLAT * usual:
            return None
        near, nearer = (
            np.abs(np.diag(self.mean_hessian(np.full(self.dim, LEAST_SIZE**power)))) for power in (0.3, 0.9)
        )
        tangent = np.where(nearer <= near / 2, 0.0, np.where(nearer > 2 * near, np.inf, np.nan))
        return None if np.isnan(tangent).all() else tangent

    def not_convex(self, gradient: Array, point: Array, local: Local, place: int) -> InputError:
        """The refusal of a law that is not finite or not convex at this place."""
        where = f"at the gradient ({', '.join(f'{part:.4g}' for part in gradient)}), {place_of([self.law.node], point)}"
        if not all(np.isfinite(values[..., place]).all() for values in local):
            return InputError(
                f"the energy or its derivatives are not finite {where}; "
                "use a smaller gradient, or a law that is smooth there"
            )
        least = np.linalg.eigvalsh(self.law.pattern.dense(list(local.hessian[:, place])))[0]
        if least > 0:
            return InputError(f"the energy overflows {where}; change the units")
        return InputError(
            f"the energy is not convex: its least curvature is {least:.4g} {where}; use a law that is convex wherever "
            "the fields reach, or a smaller gradient"
        )

    def require_convex(self) -> None:
        """At the mean gradient; and strictly so in some place near it."""
        size = float(np.linalg.norm(self.gradient)) or 1.0
        local = self._at(self.gradient if self.gradient.any() else np.full(self.dim, LEAST_SIZE**0.3))
        is_finite = np.isfinite(np.vstack(local)).all(axis=0)
        curvatures = np.linalg.eigvalsh(self.law.pattern.dense(list(np.where(is_finite, local.hessian, 0))))
        least = np.where(is_finite, curvatures[:, 0], -np.inf)
        if least.min() < -FLAT * np.abs(curvatures).max():
            raise self.not_convex(self.gradient, self._rows[least.argmin()], local, int(least.argmin()))
        around = self._at(self._directions(0) * size * np.geomspace(1e-3, 2, _POINTS)).hessian
        curvatures = np.linalg.eigvalsh(self.law.pattern.dense(list(np.nan_to_num(around, posinf=0, neginf=0))))
        if not (curvatures[:, 0] > FLAT * np.abs(curvatures).max(axis=1)).any():
            raise InputError(
                "the energy is not strictly convex: in some direction it has no curvature; add a small multiple of g**2"
            )

    def require_differentiable(self, reach: float) -> None:
        """Look for a step in the flux: at zero, and on random segments of gradients up to about this size."""
        usual = float(np.nanmedian(np.abs(self._at(reach * self._directions(1) / 4).flux).max(axis=0)))
        near, nearer = (
            self._step(size * self._directions(1), -size * self._directions(1))
            for size in (1e-15 * reach, 1e-45 * reach)
        )
        self._refuse_kink(near, nearer, usual, np.zeros((self.dim, _POINTS)))
        if not any(map(_may_kink, walk(self.law.node))):
            return
        left, right, steps = reach * self._directions(2), reach * self._directions(3), []
        for _ in range(_MORE_BISECTIONS):
            middle = (left + right) / 2
            leftwards = self._step(left, middle) > self._step(middle, right)
            left, right = np.where(leftwards, left, middle), np.where(leftwards, middle, right)
            steps.append(self._step(left, right))
        self._refuse_kink(steps[_FEWER_BISECTIONS], steps[-1], usual, left)

    def _step(self, left: Array, right: Array) -> Array:
        """The change of the flux between two gradients, with that of the energy as a flux over the mean gradient."""
        first, second = self._at(left), self._at(right)
        steps = np.abs(first.energy - second.energy), np.abs(first.flux - second.flux).max(axis=0)
        noises = (_ABOVE_NOISE * np.nanmean(noise) for noise in self._noise(left))
        of_energy, of_flux = (np.nan_to_num(step * (step > noise), posinf=0) for step, noise in zip(steps, noises))
        return of_flux + of_energy / (np.linalg.norm(self.gradient) or 1.0)

    def _refuse_kink(self, wide: Array, narrow: Array, usual: float, places: Array) -> None:
        is_kink = (narrow > _KEPT_SHARE * wide) & (narrow < wide / _KEPT_SHARE) & (narrow > _LEAST_STEP * usual)
        if is_kink.any():
            where = ", ".join(f"{round(part, 9) + 0:.4g}" for part in places[:, is_kink.argmax()])
            raise InputError(
                f"the energy is not differentiable: it or its flux jumps at the gradient ({where}); "
                "round the corner, as "
                "with sqrt(g**2 + 1e-4) for g"
            )


def _may_kink(part: Node) -> bool:
    if not isinstance(part, Operation) or part.name not in (*_SWITCHES, "sqrt", "pow") or not variables_of(part):
        return False
    exponent = constant_value(part.arguments[-1]) if part.name == "pow" else None
    return exponent is None or exponent.real < 1
