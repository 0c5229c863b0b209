"""The limits behind a verdict. ``benchmarks/quality_verdicts.py`` tries them."""

from math import inf
from typing import NamedTuple

from ..realignment._make import (
    LARGE_DEGREES,
    LARGE_DISTANCE,
    LARGE_ERROR,
    LARGE_GAIN,
    LARGE_LOSS,
)
from ._record import Finding, Verdict


class Part(NamedTuple):
    """What one aspect of a run adds to its record."""

    findings: list[Finding]
    metrics: dict[str, float]


class Limit(NamedTuple):
    """Past ``check`` a run is doubtful, and past ``bad`` it should not be used."""

    check: float
    bad: float
    unit: str = ""

    def verdict(self, value: float) -> Verdict:
        """Judge a figure. NaN, for one that does not apply, is good."""
        return "bad" if value > self.bad else "check" if value > self.check else "good"

    def finding(self, name: str, value: float, text: str, reason: str) -> Finding:
        """Return the line for a figure, which keeps ``reason`` only past the limit."""
        verdict = self.verdict(value)
        limit = f"{self.check:g} {self.unit}".strip()
        return Finding(name, text, limit, verdict, reason * (verdict != "good"))


# A run is to be checked where making its operator warns.
MOVEMENT = Limit(1e3 * LARGE_DISTANCE, 40, "mm")
ROTATION = Limit(LARGE_DEGREES, 35, "degrees")
EXPECTED_ERROR = Limit(100 * LARGE_ERROR, 40, "%")
DENOISING_LOSS = Limit(100 * LARGE_LOSS, 80, "%")
# Doubled noise takes four times the trials to make up for.
NOISE_GAIN = Limit(LARGE_GAIN, 5)
# The data may change this many times as much as a brain's field, plus this many %.
CHANGE_FACTOR, CHANGE_SLACK = 2.5, 8.0
GROWTH = Limit(2.5, 10, "times")
# Another type of sensor weighs noise and interference otherwise, so sound runs reach 3.
GROWTH_BETWEEN_ARRAYS = Limit(4, 10, "times")
COIL_MISFIT = Limit(
    10, inf, "mm"
)  # acquisition asks for 5, and users accept a bit more
BAD_TIME = Limit(5, 50, "%")
# Muscles can do the same as a wrong position, so this alone never makes a run bad.
OUTSIDE = Limit(20, inf, "%")
# The least clearance between scalp and sensors, in mm. A dewar's wall is 17 to 20 mm
# thick, other sensors lie on the scalp, and the fitted scalp may be off by 10 mm.
DEWAR_CLEARANCE, SCALP_CLEARANCE = 8.0, -8.0
TURN = 45.0  # degrees; no head turns so far in a helmet, and swapped axes give 90
