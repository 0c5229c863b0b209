"""Declare an option once, with its default, its documentation and its flag.

The command line reads these tables, so they import neither NumPy nor MNE.
"""

import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import ClassVar, Literal, Self, TypeVar

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., object])


@dataclass(frozen=True)
class Flag:
    """How an option is spelled on the command line."""

    help: str
    kind: Literal["switch", "word", "file", "integer", "number", "mm"] = "word"
    metavar: str | None = None
    choices: tuple[str, ...] | None = None
    aliases: tuple[str, ...] = ()  # FieldTrip's names


def option(default: _Value, kind: str, doc: str, flag: Flag | None = None) -> _Value:
    """Declare a field of an OptionSet. ``kind`` and ``doc`` are its numpydoc entry."""
    return field(default=default, metadata={"kind": kind, "doc": doc, "flag": flag})


@dataclass(frozen=True, kw_only=True)
class OptionSet:
    """A group of keyword arguments that several public functions share."""

    main: ClassVar[tuple[str, ...]] = ()  # those that most users need

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, object]) -> Self:
        """Collect this set's options from a function's ``locals()``."""
        names = {entry.name for entry in fields(cls)}
        return cls(**{name: arguments[name] for name in names & arguments.keys()})

    @classmethod
    def flags(cls) -> dict[str, Flag]:
        """Return the flag of each option that has one."""
        found = {entry.name: entry.metadata["flag"] for entry in fields(cls)}
        return {name: flag for name, flag in found.items() if flag is not None}

    @classmethod
    def document(cls, function: _Function) -> _Function:
        """Put the options' numpydoc entries in place of ``{ClassName}``.

        Only the ``main`` ones stay there. The rest go under "Other Parameters".
        """
        text = function.__doc__ or ""  # python -OO drops docstrings
        if not (marker := re.search(rf"( *)\{{{cls.__name__}\}}\n", text)):
            return function
        indent, main, other = marker[1], "", ""
        for entry in fields(cls):
            doc = textwrap.indent(textwrap.fill(entry.metadata["doc"], 80), "    ")
            lines = f"{entry.name} : {entry.metadata['kind']}\n{doc}\n"
            if entry.name in cls.main:
                main += textwrap.indent(lines, indent)
            else:
                other += textwrap.indent(lines, indent)
        text = text.replace(marker[0], main)
        heading = f"{indent}Other Parameters\n{indent}{'-' * 16}\n"
        if heading not in text:
            later = re.search(r" *(See Also|Notes|Examples)\n *-+\n| *\Z", text)
            assert later is not None
            before, after = text[: later.start()], text[later.start() :]
            text = f"{before.rstrip()}\n\n{heading}\n{after}"
        function.__doc__ = text.replace(heading, heading + other)
        return function

    def changed(self) -> dict[str, object]:
        """Return the options that are not at their defaults."""
        values = {entry: getattr(self, entry.name) for entry in fields(self)}
        return {
            entry.name: value
            for entry, value in values.items()
            if not (
                isinstance(value, str | float | int | None) and value == entry.default
            )
        }
