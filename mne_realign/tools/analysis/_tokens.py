"""Cut text into tokens that know their line and column."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...io._encoding import UNDECODED
from ...io._text import Line

MAX_TOKENS = 400_000


class Token(NamedTuple):
    """A piece of text, of the kind that the matching group of a pattern names."""

    kind: str
    text: str
    source: str
    line: int
    column: int

    def error(self, message: str) -> ValueError:
        """Make an error that points to this token."""
        place = f"{self.source}, line {self.line}, column {self.column}"
        return ValueError(f"{place}: {message}")

    def unexpected(self, wanted: str, hint: str = "") -> ValueError:
        """Make an error that says what should have stood here."""
        found = "nothing more" if self.kind == "end" else repr(self.text[:40])
        return self.error(f"expected {wanted}, found {found}. {hint}".strip())

    def to_float(self, *, decimal_comma: bool = False) -> float:
        """Read the token as a number."""
        line = Line(Path(self.source), self.line, self.text)
        try:
            return line.to_float(self.text, decimal_comma=decimal_comma)
        except ValueError as error:
            reason = str(error).removeprefix(str(line.error("")))
            raise self.error(reason) from None


def scan(text: str, pattern: re.Pattern[str], source: str) -> Iterator[list[Token]]:
    """Yield the tokens of each line that has any, closed by one of kind ``end``.

    What the pattern does not match is skipped, and its group ``comment`` ends a line.
    """
    count = 0
    for number, line in enumerate(text.split("\n"), 1):
        tokens, stop = [], 0
        for match in pattern.finditer(line):
            if match.lastgroup == "comment":
                break
            kind, stop = str(match.lastgroup), match.end()
            tokens.append(Token(kind, match[kind], source, number, match.start() + 1))
            if (count := count + 1) > MAX_TOKENS:
                raise tokens[-1].error(f"the limit of {MAX_TOKENS:,} items is passed.")
            if UNDECODED.search(match[0]):
                raise tokens[-1].error("this is not UTF-8 or UTF-16. Save it as UTF-8.")
        if tokens:
            yield [*tokens, Token("end", "", source, number, stop + 1)]
