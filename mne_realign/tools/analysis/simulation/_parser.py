"""Parse the language of source waveforms into steps for a stack machine."""

import re
from collections.abc import Callable
from typing import NamedTuple

from .._tokens import Token, scan
from ._functions import FUNCTIONS

MAX_CHARACTERS = 100_000
MAX_STEPS = 10_000
MAX_NESTING = 50
VARIABLES = ("x", "t", "y", "q", "a", "b", "c", "d")

_TOKEN = re.compile(
    r"""(?P<comment>\#)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>[A-Za-z_][A-Za-z0-9_]*)
    | (?P<symbol>[<>=]=|<\*|\*\*|\S)""",
    re.VERBOSE,
)
# "<*" is a misprint in one of the manual's examples, which people paste.
_SYNONYMS = {"lt": "<", "gt": ">", "eq": "==", "le": "<=", "ge": ">="}
_SYNONYMS |= {"<*": "<", "**": "^"}
_COMPARISONS = ("<", ">", "==", "<=", ">=")


class Step(NamedTuple):
    """Push a number, load or store a variable, or call with values off the stack."""

    action: str
    name: str
    token: Token
    n_arguments: int = 0


def parse_waveform(text: str, source: str) -> list[Step]:
    """Translate lines of ``variable = expression`` into postfix order."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"{source} is longer than the limit of {MAX_CHARACTERS:,} characters."
        )
    steps: list[Step] = []
    for tokens in scan(text, _TOKEN, source):
        _LineParser(tokens, steps).assignment()
    if not any(step.action == "store" and step.name in ("y", "q") for step in steps):
        raise ValueError(
            f"{source} never sets q or y. Add a line like q = 20e-9*sin(2*pi*10*x)."
        )
    return steps


class _LineParser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(self, tokens: list[Token], steps: list[Step]) -> None:
        self.tokens, self.steps, self.depth = tokens[::-1], steps, 0

    @property
    def ahead(self) -> str:
        word = self.tokens[-1].text.lower()
        return _SYNONYMS.get(word, word)

    def expect(self, word: str, hint: str = "") -> None:
        if self.ahead == ",":
            hint = "Write decimals with a point."
        if self.ahead != word:
            wanted = repr(word) if word else "an operator or the end of the line"
            raise self.tokens[-1].unexpected(wanted, hint)
        self.tokens.pop()

    def emit(self, step: Step) -> None:
        if len(self.steps) >= MAX_STEPS:
            raise step.token.error(f"the limit of {MAX_STEPS:,} operations is passed.")
        self.steps.append(step)

    def assignment(self) -> None:
        name, token = self.ahead, self.tokens.pop()
        if name not in VARIABLES:
            raise token.unexpected(f"a variable ({', '.join(VARIABLES)})")
        self.expect("=")
        self.comparison()
        if self.ahead == ";":
            self.tokens.pop()
        self.expect("")
        self.emit(Step("store", name, token))

    def operator(self, right_side: Callable[[], None]) -> None:
        name, token = self.ahead, self.tokens.pop()
        right_side()
        self.emit(Step("call", name, token, 2))

    def comparison(self) -> None:
        self.terms()
        if self.ahead in _COMPARISONS:
            self.operator(self.terms)
        if self.ahead in _COMPARISONS:  # C and Python disagree on what that means
            raise self.tokens[-1].error(
                "comparisons cannot be chained. Multiply them: (t > 0)*(t < 300)."
            )

    def terms(self) -> None:
        self.factors()
        while self.ahead in ("+", "-"):
            self.operator(self.factors)

    def factors(self) -> None:
        self.signed()
        while self.ahead in ("*", "/"):
            self.operator(self.signed)

    def signed(self) -> None:
        if self.depth > MAX_NESTING:  # every recursion passes through here
            raise self.tokens[-1].error(
                f"nested more than {MAX_NESTING} deep. Keep parts in a, b, c and d."
            )
        self.depth += 1
        if self.ahead in ("+", "-"):
            name, token = f"sign {self.ahead}", self.tokens.pop()
            self.signed()
            self.emit(Step("call", name, token, 1))
        else:
            self.value()
            if self.ahead == "^":
                self.operator(self.signed)
        self.depth -= 1

    def value(self) -> None:
        name, token = self.ahead, self.tokens.pop()
        if token.kind == "number":
            self.emit(Step("number", name, token))
        elif name == "(":
            self.comparison()
            self.expect(")")
        elif token.kind != "name":
            raise token.unexpected("a number, a variable or a function")
        elif name in VARIABLES:
            self.emit(Step("load", name, token))
        elif name in FUNCTIONS:
            self.call(name, token)
        else:
            raise token.error(
                f"{token.text[:40]!r} is unknown. The variables are "
                f"{', '.join(VARIABLES)}; the functions are {', '.join(FUNCTIONS)}."
            )

    def call(self, name: str, token: Token) -> None:
        needed, given = FUNCTIONS[name].n_arguments, 0
        if needed or self.ahead == "(":
            self.expect("(")
            if self.ahead != ")":
                self.comparison()
                given = 1
            while self.ahead == ",":
                self.tokens.pop()
                self.comparison()
                given += 1
            self.expect(")")
        if given != needed:
            noun = "argument" if needed == 1 else "arguments"
            raise token.error(f"{name} takes {needed} {noun}, not {given}.")
        self.emit(Step("call", name, token, needed))
