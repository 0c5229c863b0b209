import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_realign.tools.analysis.simulation._functions import FUNCTIONS
from mne_realign.tools.analysis.simulation._parser import parse_waveform
from mne_realign.tools.analysis.simulation._waveform import (
    evaluate_waveform,
    read_waveform,
)

T = np.arange(-200, 501)
X = T / 1000


def run(text, samples=T):
    steps = parse_waveform(text, "wave")
    return evaluate_waveform(steps, samples, 1000.0, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("expression", "expected"),
    {
        "20e-9*sin(2*pi*10*x)": 20e-9 * np.sin(20 * np.pi * X),
        "(t > 0)*(t  <* 300)*SIN(2*Pi*20*X)": np.sin(40 * np.pi * X)
        * ((T > 0) & (T < 300)),
        "cosw(t,100,100,100)": np.sin(np.pi * T / 200) ** 2 * (abs(T - 100) < 100),
        "cosw(75,50,100,200) + 10*cosw(200,50,100,200)": 5.5,
        "cosw(t,0,100,0)": T == 100,
        "(t lt 1) + (t le 1) + (t EQ 7) + (t ge 9) + (t gt 9)": np.sum(
            [T < 1, T <= 1, T == 7, T >= 9, T > 9], axis=0
        ),
        "(t <= 3) - (t >= 5) + (t == 349)": (T <= 3) * 1 - (T >= 5) + (T == 349),
        "1 + 2*3 - 8/4/2 - -1": 7,
        "-2^2 + 2**3^2 + 2^-1": 508.5,
        "1 + 1 > 1": 1,
        "abs(-2) + sqr(3) + sqrt(16) + hypot(3, 4)": 20,
        "deg(acos(.5)) + deg(asin(1)) + deg(atan(1))": 195,
        "deg(atan2(0, 1))": 90,
        "ceil(2) + ceil(2.1) + floor(-2.1)": 2,
        "cos(pi()) + tan(pi/4) + exp(1)": math.e,
        "erf(0.3) + 2*erfc(0.7)": math.erf(0.3) + 2 * math.erfc(0.7),
        "log(1000) + ln(exp(2));  # a comment": 5,
        "minp(maxp(t, 0), 9)": T.clip(0, 9),
        "mod(-7, 3)": -1,
        "shift(t, 2)": np.r_[0, 0, T[:-2]],
        "shift(1, -1)": T < 500,
        "shift(t, 1e30) + a + b + c + d + y": 0,
    }.items(),
)
def test_expressions(expression, expected):
    assert_allclose(run(f"q = {expression}"), 1.0 * expected, rtol=1e-12, atol=1e-13)


def test_variables_carry_over():
    assert_allclose(run("a = 2\n\nY = a*t\nq = y + 1\ny = 2*q"), 4 * T + 2)
    assert_allclose(run("x = x + 1\nq = t"), T + 1000)
    assert_allclose(run("t = 2*t\nq = x"), 2 * X)
    assert_array_equal(
        run("q = exp(-1/sqr(t)) > 0"), T != 0
    )  # infinite only on the way


def test_random_numbers():
    samples = np.arange(50_000)
    uniform, normal = (
        run("q = rand", samples),
        run("q = rnorm(t, 9)", samples) - samples,
    )
    assert 0 <= uniform.min() < uniform.max() < 1
    assert_allclose([uniform.mean(), uniform.var()], [1 / 2, 1 / 12], rtol=0.02)
    assert_allclose([normal.mean(), normal.std()], [0, 3], atol=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1\n\n  q = 2 * (t", "line 3, column 13: expected ')', found nothing"),
        ("q = 2 t", "column 7: expected an operator"),
        ("q = 0,5*t", "Write decimals with a point"),
        ("z = 1", "column 1: expected a variable"),
        ("q = __import__('os')", "column 5: '__import__' is unknown"),
        ("q = cosw(t, 1)", "column 5: cosw takes 4 arguments, not 2"),
        ("q = 0 < t < 300", "column 11: comparisons cannot be chained"),
        ("q = shift(t, t)", "column 5: shift moves by one whole number"),
        ("q = shift(t, 0.5)", "one whole number"),
        ("q = rnorm(0, -1)", "cannot be negative"),
        ("q = cosw(t, -1, 0, 1)", "cannot be negative"),
        ("q = 1e999", "column 5: 1e999 is too large"),
        ("a = sin(x)/x\nq = 2*a", "line 1, column 11: '/' gives an undefined"),
        ("q = sqrt(t) > 1", "reaches q at t = -200 ms"),
        ("a = 1", "never sets q or y"),
        ("q = " + "(" * 5000, "nested more than 50 deep"),
        ("q = " + "-" * 5000 + "1", "nested more than 50 deep"),
        ("q = " + "2^" * 5000 + "1", "nested more than 50 deep"),
        ("q = " + "1+" * 20_000 + "1", "10,000 operations"),
        ("q = 1" + " " * 100_000, "100,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_point_to_the_place(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        run(text)


def test_long_and_deep_within_the_limits():
    assert run("q = " + "1+" * 4000 + "1")[0] == 4001
    assert run("q = " + "abs(" * 50 + "t" + ")" * 50)[0] == 200


def test_file_as_windows_saves_it():
    Path("wave.txt").write_bytes("# µ\r\n\r\n q = \u22122*t \r\n".encode("utf-16"))
    steps = read_waveform("wave.txt")
    assert_array_equal(evaluate_waveform(steps, T, 1000.0, None), -2 * T)


_WORDS = [*FUNCTIONS, *"()(),+-*/^<>=;#\nxtqa012", "lt", "==", "1e308", ".", "é", "q ="]
_TREES = st.recursive(
    st.sampled_from(["t", "x", "0", "-1", "2.5", "1e308", "rand", "pi"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from("+-*/^<"), part).map(
            lambda parts: f"({' '.join(parts)})"
        ),
        st.tuples(st.sampled_from(list(FUNCTIONS)), part, part, part, part).map(
            lambda p: f"{p[0]}({','.join(p[1 : 1 + FUNCTIONS[p[0]].n_arguments])})"
        ),
    ),
    max_leaves=12,
)


@settings(max_examples=300)
@given(st.text(max_size=30) | st.lists(st.sampled_from(_WORDS)).map(" ".join) | _TREES)
def test_fuzz_gives_numbers_or_a_place(text):
    try:
        result = run(f"q = {text}", np.arange(-2, 3))
    except ValueError as error:
        assert re.match(r"wave, line \d+, column \d+: ", str(error))
    else:
        assert result.shape == (5,)
        assert np.isfinite(result).all()
