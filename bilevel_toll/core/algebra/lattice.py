"""Numbers that are whole multiples of one step."""

import math
from collections.abc import Iterable
from fractions import Fraction

_ACCURACY = 1e-15  # of a ratio of two data, each of which has been rounded a few times
_LARGEST_DENOMINATOR = 10**7  # above this, any number is within that accuracy of some fraction
_EXACT_UP_TO = 2.0**52


def lattice_step(numbers: Iterable[float], largest_multiple: float = 1e6, accuracy: float = _ACCURACY) -> float:
    """The largest number of which each is a multiple of at most this size, or 0 if there is none."""
    sizes = sorted({abs(float(number)) for number in numbers if number})
    if not sizes:
        return 0.0
    step = _decimal_step(sizes, accuracy) or _rational_step(sizes, accuracy)
    return step if step and sizes[-1] <= largest_multiple * step else 0.0


def _decimal_step(sizes: list[float], accuracy: float) -> float:
    """The step of numbers that were typed with few decimals, or 0."""
    for decimals in range(10):
        scaled = [size * 10**decimals for size in sizes]
        is_short = scaled[-1] < (1e12 if decimals else _EXACT_UP_TO)
        if is_short and all(math.isclose(value, round(value), rel_tol=accuracy) for value in scaled):
            return math.gcd(*map(round, scaled)) / 10**decimals
    return 0.0


def _rational_step(sizes: list[float], accuracy: float) -> float:
    """The step of whole numbers that have been multiplied by any one factor, or 0."""
    common, largest = 1, _LARGEST_DENOMINATOR * math.sqrt(_ACCURACY / accuracy)
    for ratio in (size / sizes[0] for size in sizes[1:]):
        fraction = Fraction(ratio).limit_denominator(int(largest / math.sqrt(ratio)) + 1)
        common = math.lcm(common, fraction.denominator)
        if common > _LARGEST_DENOMINATOR or not math.isclose(ratio, fraction, rel_tol=accuracy):
            return 0.0
    return sizes[0] / common
