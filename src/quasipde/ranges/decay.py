"""How fast a function's amplitudes fall along each axis, measured on lines that no grid contains."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..expressions.points import Lines, random_angles
from ..lattice.lift import MAX_INDEX
from ..runtime.arrays import EPS, Array

# An irrational share of a cell: every aliased mode changes its phase when a line moves by it.
_SHIFT = 0.381966
# A mode that aliases once or twice moves by at least the root of this, for each unit of its amplitude.
_LEAST_MOVE = 1.8
# Amplitudes fall as these powers of the index: at a jump, and at a kink.
_ORDER_OF_A_JUMP, _ORDER_OF_A_KINK = 1.0, 2.0
_RANDOM_LINES = 6
# Points on a line: at first, for each period of the fastest wave written, and at most, on one axis and on several.
_FIRST_POINTS, _POINTS_A_PERIOD = 256, 8
_MOST_POINTS_ON_ONE_AXIS, _MOST_POINTS = 1 << 19, 1 << 16


@dataclass(frozen=True)
class Decay:
    """Along one axis, relative to the function's size: the mean square of the modes |k| >= j, and their largest.

    Past what was measured, the amplitudes fall as the index to the power -`order`.
    """

    tails: Array
    peaks: Array
    order: float = _ORDER_OF_A_KINK

    @classmethod
    def of(cls, power: Array) -> "Decay":
        """From the squared amplitudes at |k| = 0, 1, 2, ..."""
        return cls(np.cumsum(power[::-1])[::-1], np.sqrt(np.maximum.accumulate(power[::-1])[::-1]))

    def continued(self, rest: float, largest: float) -> "Decay":
        """With modes past the last: their mean square, and their largest amplitude."""
        tails = self.tails + rest
        order = (1 + math.log2(tails[len(tails) // 2] / tails[-1])) / 2 if rest else self.order
        return Decay(tails, np.maximum(self.peaks, largest), max(order, _ORDER_OF_A_JUMP))

    def left_out(self, size: int) -> float:
        """The root mean square of the modes that a grid of `size` points does not hold."""
        return self._beyond(self.tails, (size + 1) // 2, 2 * self.order - 1) ** 0.5

    def peak(self, size: int) -> float:
        """The largest amplitude that such a grid could take for the mean."""
        return self._beyond(self.peaks, size, self.order)

    @staticmethod
    def _beyond(values: Array, start: int, power: float) -> float:
        last = len(values) - 1
        return float(values[start] if start <= last else values[last] * (last / start) ** power)


def least_odd_size(error: Callable[[int], float], target: float) -> int:
    """The first odd size from 3 on at which a falling `error` meets `target`."""
    low, high = 0, 1
    while error(2 * high + 1) > target and high < MAX_INDEX:
        low, high = high, 2 * high + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if error(2 * middle + 1) > target else (low, middle)
    return 2 * high + 1


def axis_decay(
    fields: Callable[[Lines], Sequence[tuple[Array, Array | float]]],
    axis: int,
    reach: Array,
    landmarks: Array,
    accuracy: float,
) -> Decay:
    """The slowest decay among `fields`, which gives (values, size to compare with) for each of them.

    The lines pass through `landmarks`, so that a narrow feature known to be there is not missed. Each is sampled
    twice, a fraction of a cell apart; where the two spectra disagree there is aliasing, and the lines get more points.
    """
    from scipy import fft

    if not reach[axis]:
        return Decay(np.zeros(2), np.zeros(2))
    anchors = np.concatenate([random_angles(_RANDOM_LINES, len(reach), seed=3), landmarks])
    longest = _MOST_POINTS_ON_ONE_AXIS if np.count_nonzero(reach) == 1 else _MOST_POINTS
    size = min(longest, max(_FIRST_POINTS, 1 << int(_POINTS_A_PERIOD * reach[axis]).bit_length()))
    while True:
        shifted_anchors = anchors + 2 * np.pi * _SHIFT / size * (np.arange(len(reach)) == axis)
        turn = np.exp(-2j * np.pi * _SHIFT * np.arange(size // 2) / size)
        power, moved, unresolved = np.zeros(size // 2), np.zeros(size // 2), 0.0
        for values, scale in fields(Lines(np.concatenate([anchors, shifted_anchors]), axis, size)):
            relative = np.broadcast_to(values / scale, (2 * len(anchors), size)).reshape(2, -1, size)
            for part in (relative.real, relative.imag) if np.iscomplexobj(relative) else (relative,):
                plain, shifted = fft.rfft(part, norm="forward")[..., : size // 2]
                power = np.maximum(power, 2 * np.mean(np.abs(plain) ** 2, axis=0))
                aliased = np.abs(plain - shifted * turn)
                moved = np.maximum(moved, 2 * np.mean(aliased**2, axis=0))
                unresolved = max(unresolved, float(aliased.max()))
        # Rounding in an angle grows with the index that multiplies it.
        noise = 4 * EPS * float(np.sqrt(power @ (1 + np.arange(size // 2)) ** 2))
        if unresolved <= max(accuracy, noise) or size >= longest:
            decay = Decay.of(np.where(power > noise**2, power, 0))
            if unresolved <= noise:
                return decay
            # At a kink, the many small modes that the lines do not hold weigh far more than the largest of them.
            return decay.continued(max(float(moved[moved > noise**2].sum()) / _LEAST_MOVE, unresolved**2), unresolved)
        size = min(4 * size, longest)
