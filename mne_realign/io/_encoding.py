"""Decode text in the encodings that editors and spreadsheets save."""

import codecs
import re
import sys

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


CODE_PAGE = "mbcs" if sys.platform == "win32" else "cp1252"
"""What a file that is not Unicode is taken for: this Windows's own, or the Western."""

UNDECODED = re.compile("[\udc80-\udcff]")


def from_code_page(text: str, code_page: str) -> str:
    """Decode again, by a code page, the lines that were not UTF-8."""

    def again(line: str) -> str:
        content = line.encode(errors="surrogateescape")
        return content.decode(code_page, errors="surrogateescape")

    return "\n".join(again(x) if UNDECODED.search(x) else x for x in text.split("\n"))


def decode(content: bytes) -> str | None:
    """Return the text, or None for binary data. Stray bytes stay escaped."""
    try:
        text = content.decode(_encoding(content), errors="surrogateescape")
    except UnicodeDecodeError:
        return None
    return None if "\0" in text else text


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte.
    start = content[:200]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4:
            return encoding
    return "utf-8"
