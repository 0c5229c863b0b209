"""Parse the two text formats of derivations."""

import re
from collections.abc import Iterator

from ....io._text import uses_decimal_comma
from .._tokens import Token, scan

MAX_BYTES = 8 * 2**20
MAX_CHANNELS = 5_000
MAX_NAME = 256

Weights = dict[str, dict[str, float]]

_END = r'(?![^\s"*=;])'
_TOKEN = re.compile(
    rf"""(?P<comment>\#)
    | "(?P<quoted>[^"]*)"
    | (?P<unclosed>")
    | (?P<number>[+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][+-]?[0-9]++)?){_END}
    | (?P<symbol>[*=]|[+-]{_END})
    | (?P<word>[^\s"*=;]+)""",
    re.VERBOSE,
)
_SPACES = "Put spaces between the items, and quotes round a name that has spaces."


class _Reader:
    """The tokens of a file, in which line breaks mean nothing."""

    def __init__(self, text: str, source: str) -> None:
        lines = list(scan(text, _TOKEN, source))
        if not lines:
            raise ValueError(f"{source} holds no derivations. Is it the right file?")
        tokens = [token for line in lines for token in line[:-1]]
        self._tokens = [lines[-1][-1], *reversed(tokens)]
        self._comma = uses_decimal_comma([t.text for t in tokens if t.kind == "number"])
        for token in tokens:
            if token.kind == "unclosed":
                raise token.error("this quote is not closed on its line.")

    @property
    def ahead(self) -> Token:
        return self._tokens[-1]

    def accept(self, symbol: str) -> bool:
        found = (self.ahead.kind, self.ahead.text) == ("symbol", symbol)
        if found:
            self._tokens.pop()
        return found

    def number(self, wanted: str) -> float:
        if self.ahead.kind not in ("number", "quoted"):
            raise self.ahead.unexpected(wanted)
        return self._tokens.pop().to_float(decimal_comma=self._comma)

    def name(self, wanted: str) -> Token:
        token = self.ahead
        if token.kind == "number":
            raise token.unexpected(wanted, "Quote a name that looks like a number.")
        if token.kind not in ("word", "quoted") or not token.text.strip():
            raise token.unexpected(wanted)
        if token.kind == "word" and re.search(r"^[+-]|\+.", token.text):
            raise token.unexpected(wanted, _SPACES)
        if len(token.text) > MAX_NAME:
            raise token.error(f"a name may have {MAX_NAME} characters at most.")
        if ":" in token.text or not token.text.isprintable():
            raise token.error("a name cannot hold a colon or a control character.")
        return self._tokens.pop()


def parse_arithmetic(text: str, source: str) -> Weights:
    """Read definitions like ``name = 3 * a - b``."""
    reader = _Reader(text, source)
    weights: Weights = {}
    while reader.ahead.kind != "end":
        name = reader.name("the name of a derived channel")
        if not reader.accept("="):
            raise name.error(
                f"expected '=' after {name.text[:40]!r}, or + or - before it. {_SPACES}"
            )
        row = _add_row(weights, name)
        for channel, weight in _terms(reader):
            row[channel] = row.get(channel, 0.0) + weight
    return weights


def parse_matrix(text: str, source: str, transpose: bool) -> Weights:
    """Read two counts, the names of the columns, and a name and weights per row."""
    reader = _Reader(text, source)
    n_rows, n_columns = _count(reader, "rows"), _count(reader, "columns")
    columns: Weights = {}
    rows: Weights = {}
    for number in range(1, n_columns + 1):
        _add_row(columns, reader.name(f"the name of column {number} of {n_columns}"))
    for number in range(1, n_rows + 1):
        name = reader.name(f"the name of row {number} of {n_rows}")
        row = _add_row(rows, name)
        for column, entries in columns.items():
            weight = reader.number(f"{n_columns} weights for {name.text[:40]!r}")
            row[column] = entries[name.text] = weight
    if reader.ahead.kind != "end":
        raise reader.ahead.unexpected(f"the end of the file after {n_rows} rows")
    return columns if transpose else rows


def format_name(name: str) -> str:
    """Quote a name, unless it is plainly one word."""
    return name if re.fullmatch(r"[A-Za-z][\w.-]*", name) else f'"{name}"'


def _terms(reader: _Reader) -> Iterator[tuple[str, float]]:
    while True:
        weight = -1.0 if reader.accept("-") else 1.0
        if weight > 0:
            reader.accept("+")
        if reader.ahead.kind == "number":
            weight *= reader.number("a weight")
            reader.accept("*")
        yield reader.name("the name of a channel").text, weight
        if reader.ahead.kind in ("word", "quoted", "end"):
            return
        if reader.ahead.text[0] not in "+-":
            raise reader.ahead.unexpected("+ or -", _SPACES)


def _count(reader: _Reader, what: str) -> int:
    token, count = reader.ahead, reader.number(f"the number of {what}")
    if not (count.is_integer() and 1 <= count <= MAX_CHANNELS):
        raise token.unexpected(f"1 to {MAX_CHANNELS:,} {what}")
    return int(count)


def _add_row(weights: Weights, name: Token) -> dict[str, float]:
    if name.text in weights:
        raise name.error(f"{name.text[:40]!r} occurs twice. Rename or remove one.")
    if len(weights) >= MAX_CHANNELS:
        raise name.error(f"the limit of {MAX_CHANNELS:,} derivations is passed.")
    return weights.setdefault(name.text, {})
