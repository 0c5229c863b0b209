"""The operators and functions of the waveform language."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special


class Function(NamedTuple):
    """A function. One that makes a vector is first given its length and a generator."""

    n_arguments: int
    compute: Callable[..., np.ndarray | float]
    makes_vector: bool = False


def _cosw(
    x: np.ndarray, rise: np.ndarray, centre: np.ndarray, fall: np.ndarray
) -> np.ndarray:
    if np.any(rise < 0) or np.any(fall < 0):
        raise ValueError("the slopes of cosw cannot be negative.")
    offset = x - centre
    phase = np.where(offset == 0, 0, offset / np.where(offset < 0, rise, fall))
    return np.where(np.abs(phase) >= 1, 0, np.cos(np.pi / 2 * phase) ** 2)


def _rnorm(
    n: int, rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    if np.any(variance < 0):
        raise ValueError("the variance of rnorm cannot be negative.")
    return mean + np.sqrt(variance) * rng.standard_normal(n)


def _shift(n: int, _: np.random.Generator, x: np.ndarray, by: np.ndarray) -> np.ndarray:
    if np.ptp(by) != 0 or not abs(np.max(by) - np.rint(np.max(by))) < 1e-6:
        raise ValueError("shift moves by one whole number of samples.")
    origins = np.arange(n) - int(np.clip(np.rint(np.max(by)), -n, n))
    inside = (origins >= 0) & (origins < n)
    return np.where(inside, np.broadcast_to(x, n)[origins % n], 0)


def _comparison(compare: np.ufunc) -> Function:
    # An undefined value must not pass for a plain "false".
    return Function(
        2, lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))
    )


OPERATORS = {
    "+": Function(2, np.add),
    "-": Function(2, np.subtract),
    "*": Function(2, np.multiply),
    "/": Function(2, np.divide),
    "^": Function(2, np.power),
    "<": _comparison(np.less),
    ">": _comparison(np.greater),
    "==": _comparison(np.equal),
    "<=": _comparison(np.less_equal),
    ">=": _comparison(np.greater_equal),
    "sign +": Function(1, np.positive),
    "sign -": Function(1, np.negative),
}
FUNCTIONS = {
    "abs": Function(1, np.abs),
    "acos": Function(1, np.arccos),
    "asin": Function(1, np.arcsin),
    "atan": Function(1, np.arctan),
    "atan2": Function(2, lambda x, y: np.arctan2(y, x)),
    "ceil": Function(1, np.ceil),
    "cos": Function(1, np.cos),
    "cosw": Function(4, _cosw),
    "deg": Function(1, np.degrees),
    "erf": Function(1, special.erf),
    "erfc": Function(1, special.erfc),
    "exp": Function(1, np.exp),
    "floor": Function(1, np.floor),
    "hypot": Function(2, np.hypot),
    "ln": Function(1, np.log),
    "log": Function(1, np.log10),
    "maxp": Function(2, np.maximum),
    "minp": Function(2, np.minimum),
    "mod": Function(2, np.fmod),
    "pi": Function(0, lambda: np.pi),
    "rand": Function(0, lambda n, rng: rng.random(n), makes_vector=True),
    "rnorm": Function(2, _rnorm, makes_vector=True),
    "shift": Function(2, _shift, makes_vector=True),
    "sin": Function(1, np.sin),
    "sqr": Function(1, np.square),
    "sqrt": Function(1, np.sqrt),
    "tan": Function(1, np.tan),
}
