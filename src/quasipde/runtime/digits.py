"""Printing a number to the digits that are right."""

import decimal
import math

_FEWEST_DIGITS, _DIGITS_OF_A_DOUBLE = 3, 17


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


def with_uncertainty(value: float, uncertainty: float, within: tuple[float, float] | None = None) -> tuple[str, str]:
    """`value` to three digits at least, and how far the truth may be from what is printed; "?" if that is infinite.

    It gets further digits until it lies `within` these ends, if `value` does.
    """
    if not value or not math.isfinite(value):
        return f"{value:g}", "?" if uncertainty else "0"
    digits = _FEWEST_DIGITS
    if 0 < uncertainty < math.inf:  # The last digit is the uncertainty's first.
        digits = max(digits, math.floor(math.log10(abs(value))) - math.floor(math.log10(uncertainty)) + 1)
    low, high = within if within and within[0] <= value <= within[1] else (-math.inf, math.inf)
    digits = min(digits, _DIGITS_OF_A_DOUBLE)
    while not low <= float(text := f"{value:#.{digits}g}".rstrip(".")) <= high:
        digits += 1
    if not math.isfinite(uncertainty):
        return text, "?"
    doubt = decimal.Context(2, decimal.ROUND_CEILING).create_decimal(repr(uncertainty + abs(float(text) - value)))
    return text, f"{float(doubt):g}"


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
