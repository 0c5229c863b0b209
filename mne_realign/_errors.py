"""Word errors and warnings for users: briefly, and in a command's own flags."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class FlagSpelling(NamedTuple):
    """How a command spells one of Python's keyword arguments."""

    flag: str
    in_mm: bool = False  # where Python takes metres


_SPELLINGS: ContextVar[Mapping[str, FlagSpelling] | None] = ContextVar(
    "spellings", default=None
)
# An argument that stands as a word of its own, and so is no part of a path.
_ARGUMENT = re.compile(
    r"""(?<![^\s(])(?P<name>[a-z][a-z_]*)
    (?P<equals>=(?P<value>'[^']*'|"[^"]*"|[\w.+-]*\w)?)?
    (?=[.,;:)?]*(?:\s|$))""",
    re.VERBOSE,
)


def describe(error: BaseException) -> str:
    """Put an exception's message on one line."""
    message = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return f"There is not enough memory. {message}".strip()
    expected = isinstance(error, ValueError | OSError | RuntimeError | ImportError)
    return message if expected and message else f"{type(error).__name__}: {message}"


@contextmanager
def spelled_as(spellings: Mapping[str, FlagSpelling]) -> Iterator[None]:
    """Tell :func:`reword` the flags of the command that is running."""
    token = _SPELLINGS.set(spellings)
    try:
        yield
    finally:
        _SPELLINGS.reset(token)


def reword(message: str) -> str:
    """Turn ``name=value`` into ``--name value``, if a command is running.

    ``name=`` becomes the bare flag, and so does a name with an underscore. Arguments
    for which the command has no flag, such as those of MNE's functions, stay.
    """
    spellings = _SPELLINGS.get() or {}

    def spell(found: re.Match[str]) -> str:
        name, value = found["name"], (found["value"] or "").strip("'\"")
        if name not in spellings or not (found["equals"] or "_" in name):
            return found[0]
        flag, in_mm = spellings[name]
        if value in ("", "True"):
            return flag
        if value == "False" and f"no_{name}" in spellings:
            return spellings[f"no_{name}"][0]
        if value in ("False", "None"):  # a flag can only be given or left out
            return f"no {flag}"
        if in_mm and re.fullmatch(r"\d*\.?\d+(e-?\d+)?", value):
            value = f"{1e3 * float(value):g}"
        return f"{flag} {value}"

    return re.sub(r"(--[a-z-]+), \1(?![\w-])", r"\1", _ARGUMENT.sub(spell, message))
