"""Printing a number to the digits that are right."""

import math


def right_digits(value: float, uncertainty: float) -> str:
    """`value`, rounded so that it is within one unit of its last digit of anything within `uncertainty`."""
    if not uncertainty or not math.isfinite(uncertainty):
        return "?" if uncertainty else f"{value:.15g}"
    place = math.ceil(math.log10(2 * uncertainty))
    rounded = round(float(value), -place)
    if not rounded:
        return "0" if abs(value) <= uncertainty else f"about {value:.1g}"
    magnitude = math.floor(math.log10(abs(rounded)))
    return f"{rounded:.{-place}f}" if place <= 0 and magnitude >= -4 else f"{rounded:.{magnitude - place}e}"


def rounded_up(error: float) -> str:
    if not 0 < error < math.inf:
        return f"{error:g}"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit) * unit:.1e}"
