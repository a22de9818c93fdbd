"""How coarsely samples were rounded before they reached us, as far as their values show it."""

import numpy as np

from ..runtime.arrays import EPS, Array

# With fewer digits than this a value such as 0.25 is more likely exact than rounded.
_FEWEST_DIGITS = 4
_MOST_DIGITS = 13
# Data computed in single precision carry a few roundings, not one.
_SINGLE_ROUNDINGS = 4


def _is_multiple(values: Array, units: Array | float) -> bool:
    counts = values / units
    return bool((np.abs(counts - np.rint(counts)) <= 8 * EPS * np.abs(counts)).all())


def _printed_rounding(sizes: Array) -> float:
    """Half the last unit, for data printed to a fixed number of decimals or of significant digits."""
    leading = 10.0 ** np.floor(np.log10(sizes))
    for digits in range(1, _MOST_DIGITS + 1):
        units = leading * 10.0 ** (1 - digits)
        if _is_multiple(sizes, units):
            fixed_decimals = _is_multiple(sizes, units.max())
            return float(units.max() if fixed_decimals else units.mean()) / 2 if digits >= _FEWEST_DIGITS else 0.0
    return 0.0


def data_rounding(values: Array) -> float:
    """The most by which rounding to single precision, or to printed digits, may have moved the values' mean."""
    sizes = np.abs(np.concatenate([values.real, values.imag]))
    sizes = sizes[sizes > np.finfo(float).tiny / EPS]
    if not len(sizes) or ((sizes == np.rint(sizes)).all() and sizes.max() < 1e5):
        return 0.0
    with np.errstate(over="ignore"):
        single = (sizes.astype(np.float32) == sizes).all()
    single_rounding = _SINGLE_ROUNDINGS * float(np.finfo(np.float32).eps) * float(sizes.max())
    return max(_printed_rounding(sizes), single_rounding if single else 0.0)
