"""Evaluate a source waveform."""

from typing import NamedTuple

import numpy as np

from ....io._files import PathLike
from ....io._text import read_text
from .._tokens import Token
from ._functions import FUNCTIONS, OPERATORS
from ._parser import MAX_CHARACTERS, Step, parse_waveform


class _Value(NamedTuple):
    numbers: np.ndarray
    fault: Token | None = None  # the operation at which they stopped being finite


def read_waveform(source: PathLike) -> list[Step]:
    """Parse a file, or a string that holds an equals sign."""
    if isinstance(source, str) and "=" in source:
        return parse_waveform(source, "The time course")
    return parse_waveform(read_text(source, max_bytes=4 * MAX_CHARACTERS), str(source))


def evaluate_waveform(
    steps: list[Step], samples: np.ndarray, sfreq: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the amplitude at each sample. Sample 0 is time zero."""
    variables = dict.fromkeys("yqabcd", _Value(np.array(0.0)))
    # Not 1000 * x, whose rounding would break a test such as t == 7.
    variables.update(x=_Value(samples / sfreq), t=_Value(samples * 1e3 / sfreq))
    stack: list[_Value] = []
    with np.errstate(all="ignore"):
        for step in steps:
            if step.action == "number":
                stack.append(_Value(np.array(step.token.to_float())))
            elif step.action == "load":
                stack.append(variables[step.name])
            elif step.action == "store":
                variables.update(_assign(step, stack.pop()))
            else:
                arguments = [stack.pop() for _ in range(step.n_arguments)][::-1]
                stack.append(_call(step, arguments, len(samples), rng))
    numbers, fault = variables["q"]
    numbers = np.broadcast_to(numbers, samples.shape)
    if fault is not None:
        time = 1e3 * samples[~np.isfinite(numbers)][0] / sfreq
        raise fault.error(
            f"{fault.text!r} gives an undefined or infinite value, which reaches q at "
            f"t = {time:g} ms. Keep its arguments in range, with maxp or minp."
        )
    return numbers.astype(float)


def _assign(step: Step, value: _Value) -> dict[str, _Value]:
    if step.name == "x":
        return {"x": value, "t": _checked(value.numbers * 1e3, step, [value])}
    if step.name == "t":
        return {"t": value, "x": _checked(value.numbers / 1e3, step, [value])}
    return dict.fromkeys("yq" if step.name in ("y", "q") else step.name, value)


def _call(
    step: Step, arguments: list[_Value], n_times: int, rng: np.random.Generator
) -> _Value:
    function = OPERATORS.get(step.name) or FUNCTIONS[step.name]
    extras = (n_times, rng) if function.makes_vector else ()
    try:
        numbers = function.compute(*extras, *(value.numbers for value in arguments))
    except ValueError as error:
        raise step.token.error(str(error)) from None
    return _checked(np.asarray(numbers, float), step, arguments)


def _checked(numbers: np.ndarray, step: Step, arguments: list[_Value]) -> _Value:
    if np.isfinite(numbers).all():
        return _Value(numbers)
    return _Value(numbers, next((v.fault for v in arguments if v.fault), step.token))
