"""The one reader of text files that people type or save from other programs."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .._names import find_name, unknown_channel
from ._encoding import CODE_PAGE, UNDECODED, decode, from_code_page
from ._files import PathLike, check_input

MAX_BYTES = 64 * 2**20
MAX_LIST_BYTES = 2**20

# Invisible marks, and what word processors make of spaces, minus signs and quotes.
_PLAIN = str.maketrans(
    "\u00a0\u2007\u2009\u202f\u3000\u2212\u201c\u201d\u2018\u2019\x85\u2028\u2029",
    "     -\"\"''\n\n\n",
    "\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a",
)
_EMPTY_CELLS = ",; \t"
_NAME_COMMENT = re.compile(r"^#|\s#(?!\d)")
_SEPARATOR_HINT = re.compile(r"sep=[,;\t]\s*")  # for Excel
_FAILED_CELL = re.compile(r"[^#]*(#(?:N/A|NAME\?|(?:VALUE|REF|DIV/0|NUM|NULL)!))")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Line:
    """A line without its comment and outer spaces, which knows where it came from."""

    path: Path
    number: int
    text: str

    def error(self, message: str) -> ValueError:
        """Make an error that points to this line."""
        return ValueError(f"{self.path}, line {self.number}: {message}")

    @property
    def separator(self) -> str:
        """What parts the columns, if this is the header of a table."""
        return next((mark for mark in "\t;," if mark in self.text), " ")

    def cells(self, separator: str) -> list[str]:
        """Split the line as a spreadsheet would, and trim the cells."""
        text = self.text.replace("\t", " ") if separator == " " else self.text
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise self.error(f"{error}.") from None
        return [cell.strip() for cell in cells]

    def to_float(self, word: str, *, decimal_comma: bool = False) -> float:
        """Read a number. ``decimal_comma`` says that 1,234 is known to be 1.234."""
        if not _NUMBER.fullmatch(word):
            raise self.error(f"expected a number, found {word[:40]!r}.")
        if _THOUSANDS.fullmatch(word) and not decimal_comma:
            raise self.error(
                f"the comma in {word} may mark decimals or thousands. Write "
                f"{word.replace(',', '.')} or {word.replace(',', '')}."
            )
        value = float(word.replace(",", "."))
        if not math.isfinite(value):
            raise self.error(f"{word[:40]} is too large.")
        return value

    def to_channel(self, word: str, ch_names: Sequence[str]) -> str:
        """Return the channel that a word names, or point to the nearest one."""
        if (name := find_channel(word, ch_names)) is None:
            raise self.error(unknown_channel(unquote(word), ch_names))
        return name


def read_text(fname: PathLike, *, max_bytes: int = MAX_BYTES) -> str:
    """Decode a file, with plain newlines, spaces, minus signs and quotes."""
    return plain(from_code_page(read_verbatim(fname, max_bytes=max_bytes), CODE_PAGE))


def plain(text: str) -> str:
    """Undo what word processors do to typed text."""
    return unicodedata.normalize("NFC", text.translate(_PLAIN))


def read_verbatim(fname: PathLike, *, max_bytes: int = MAX_BYTES) -> str:
    """Decode a file, and change only its newlines. Stray bytes stay escaped."""
    path = check_input(fname)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a text file.")
    with path.open("rb") as file:
        content = file.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise ValueError(
            f"{path} is larger than the limit of {max_bytes:,} bytes. Is it the right "
            "file?"
        )
    if (text := decode(content)) is None:
        raise ValueError(f"{path} is not a text file. Save it as plain UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")


def read_lines(
    fname: PathLike,
    *,
    comment: str | None = "#",
    max_bytes: int = MAX_BYTES,
    names: bool = False,
) -> list[Line]:
    """Read the lines that hold more than spaces, empty cells and a comment.

    With ``names``, the lines hold channel names: "EEG#1" and "EEG #1" have no comment,
    and the empty cells that a spreadsheet leaves after a name are removed.
    """
    content = read_text(fname, max_bytes=max_bytes)
    return split_lines(Path(fname), content, comment=comment, names=names)


def split_lines(
    path: Path, content: str, *, comment: str | None, names: bool = False
) -> list[Line]:
    """Do the work of ``read_lines`` on text that has been decoded."""
    lines = []
    for number, text in enumerate(content.split("\n"), 1):
        if number == 1 and _SEPARATOR_HINT.fullmatch(text):
            continue
        if (failed := _FAILED_CELL.match(text)) and (names or comment in ("#", None)):
            raise Line(path, number, text).error(
                f"{failed[1]} is a spreadsheet's error, not a comment. Mend that cell."
            )
        if names:
            text = _NAME_COMMENT.split(text.strip(), maxsplit=1)[0].rstrip(_EMPTY_CELLS)
        elif comment:
            text = text.partition(comment)[0]
        if not text.strip().strip(_EMPTY_CELLS):
            continue
        lines.append(line := Line(path, number, text.strip()))
        if UNDECODED.search(text):
            raise line.error("its encoding is unknown. Save it as UTF-8.")
    return lines


def read_channel_names(fname: PathLike, ch_names: Sequence[str]) -> list[str]:
    """Read one channel name a line, each of which must be among ``ch_names``.

    The order is kept and repeats are dropped.
    """
    lines = read_lines(fname, max_bytes=MAX_LIST_BYTES, names=True)
    return list(dict.fromkeys(line.to_channel(line.text, ch_names) for line in lines))


def find_channel(word: str, ch_names: Sequence[str]) -> str | None:
    """Return the channel that a typed word names, with or without its quotes."""
    return find_name(word, ch_names) or find_name(unquote(word), ch_names)


def unquote(word: str) -> str:
    """Remove outer spaces and one pair of quotes."""
    word = word.strip()
    quoted = len(word) > 1 and word[0] == word[-1] and word[0] in "\"'"
    return word[1:-1].strip() if quoted else word


def split_numbers(line: Line) -> list[str]:
    """Split a row of numbers at spaces, semicolons, or commas that are not decimal."""
    words = line.text.replace(";", " ").split()
    if "." in line.text or any(w.count(",") > 1 or w.endswith(",") for w in words):
        words = [part for word in words for part in word.split(",") if part]
    return [word.strip('"') for word in words]


def uses_decimal_comma(words: list[str]) -> bool:
    """Tell whether some number, such as 0,5, can only be read with a decimal comma."""
    return any(
        "," in word and _NUMBER.fullmatch(word) and not _THOUSANDS.fullmatch(word)
        for word in words
    )


def to_rows(lines: list[Line], n_columns: int) -> list[list[float]]:
    """Read a table of numbers."""
    rows = [split_numbers(line) for line in lines]
    # If nothing else parts the columns, as in "100,256", the commas must.
    if n_columns > 1 and not any(re.search(r"[\s;]", line.text) for line in lines):
        rows = [[unquote(c) for c in line.text.split(",") if c] for line in lines]
    comma = any(map(uses_decimal_comma, rows))
    table = []
    for line, words in zip(lines, rows, strict=True):
        if len(words) != n_columns:
            raise line.error(f"expected {n_columns} numbers, found {len(words)}.")
        table.append([line.to_float(word, decimal_comma=comma) for word in words])
    return table
