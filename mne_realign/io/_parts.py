"""Tell which files are the parts of one split recording, even if they are damaged."""

import re
from collections.abc import Sequence
from pathlib import Path

from ._kinds import inspect_file

# MNE numbers x.fif as x-1.fif, and x.fif.gz as x.fif-1.gz.
_PART_NUMBER = re.compile(r"-(\d+)(?=\.fif$|\.fif\.gz$|\.gz$)|(?<=split-)(\d+)")


def repeated_inputs(paths: Sequence[Path]) -> set[Path]:
    """Return the files that are read anyway, as later parts of others in the list."""
    listed = {_place(path) for path in paths}

    def is_read_anyway(path: Path) -> bool:
        before = previous_part(path)
        return bool(before and (_place(before) in listed or is_read_anyway(before)))

    return set(filter(is_read_anyway, paths))


def previous_part(path: Path) -> Path | None:
    """Return the file that leads on to this one. Parts of Epochs do not point back."""
    before = name_before(path)
    leads_here = before and before.is_file() and _next_name(before) == path.name
    return before if leads_here else None


def name_before(path: Path) -> Path | None:
    """Return the name that the part before would have, if this name is numbered."""
    if not (found := _PART_NUMBER.search(path.name)) or not int(found[1] or found[2]):
        return None
    if found[1]:
        number = f"-{int(found[1]) - 1}".removesuffix("-0")
    else:
        number = f"{int(found[2]) - 1:0{len(found[2])}}"
    return path.with_name(_PART_NUMBER.sub(number, path.name, count=1))


def is_later_part(path: Path) -> bool:
    """Tell whether a file continues another."""
    return inspect_file(path).is_later_part or previous_part(path) is not None


def later_parts(path: Path) -> list[Path]:
    """Return the parts that continue a file, and belong to it alone."""
    parts: list[Path] = []
    while path.is_file() and (name := inspect_file(path).next_part):
        following = path.with_name(name)
        # A renamed copy of a first part still points to the parts of its original.
        if name_before(following) != path or not following.is_file():
            break
        parts.append(path := following)
    return parts


def _next_name(path: Path) -> str | None:
    content = inspect_file(path)
    if not content.is_compressed:
        return content.next_part
    from .fif._outline import read_outline  # which loads MNE

    return read_outline(path, compressed=True, whole=True).next_part


def _place(path: Path) -> Path:
    """Resolve the folder only: in an annex, the file itself is a link."""
    return path.parent.resolve() / path.name
