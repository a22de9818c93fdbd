"""Printing a number to the digits that are right."""

import decimal
import math


def right_digits(value: float, uncertainty: float) -> str:
    """`value`, rounded so that it is within one unit of its last digit of anything within `uncertainty`."""
    if not uncertainty or not math.isfinite(uncertainty):
        return "?" if uncertainty else f"{value:.15g}"
    place = math.ceil(math.log10(2 * uncertainty))
    rounded = round(float(value), -place)
    if not rounded or abs(value) < 10.0**place * 0.95:  # Not even the first digit is sure.
        return "0" if abs(value) <= uncertainty else f"about {value:.1g}"
    magnitude = math.floor(math.log10(abs(rounded)))
    return f"{rounded:.{-place}f}" if place <= 0 and magnitude >= -4 else f"{rounded:.{magnitude - place}e}"


def rounded_up(error: float) -> str:
    if not 0 < error < math.inf:
        return f"{error:g}"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit) * unit:.1e}"


def rounded_outwards(low: float, high: float) -> tuple[str, str]:
    """The ends of a positive range, to two digits beyond those in which they agree."""
    width = min(1.0, max((high - low) / high, 1e-13)) if math.isfinite(high) else 1.0
    digits = 2 + max(1, math.ceil(-math.log10(width)))
    down, up = (decimal.Context(digits, rounding) for rounding in (decimal.ROUND_FLOOR, decimal.ROUND_CEILING))
    return f"{float(down.create_decimal(low)):.{digits}g}", f"{float(up.create_decimal(high)):.{digits}g}"
