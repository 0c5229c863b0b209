"""Find the parts of a split recording, and name the parts of a copy."""

import re
from contextlib import ExitStack
from pathlib import Path, PureWindowsPath

from mne.io.constants import FIFF

from ._copier import Edits
from ._reader import FifFile
from ._tags import Block, string_tag

MAX_PARTS = 1000

_BIDS_PART = re.compile(r"(.*split-)(\d+)(_.*)")
_PREVIOUS, _NEXT = FIFF.FIFFV_ROLE_PREV_FILE, FIFF.FIFFV_ROLE_NEXT_FILE


def open_first_part(path: Path, stack: ExitStack) -> FifFile:
    """Open the first part of the recording to which a file belongs."""
    parts = [stack.enter_context(FifFile(path))]
    while previous := _neighbour(parts[-1], _PREVIOUS):
        if not previous.exists():
            raise FileNotFoundError(
                f"{parts[-1].path} continues a split recording, but the part before "
                f"it, {previous.name}, is missing. Put it back, or if it was renamed, "
                "give the first part."
            )
        parts.append(_open_new(previous, parts, stack))
        if not _leads_to(parts[-1], parts[-2]):
            raise ValueError(
                f"{parts[-2].path} claims to continue {previous}, which does not lead "
                "to it. Give the first part of the recording."
            )
    for later in parts[:-1]:
        later.close()
    return parts[-1]


def open_parts(first: FifFile, stack: ExitStack) -> list[FifFile]:
    """Open the parts that follow the first, and return them all."""
    parts = [first]
    while following := _neighbour(parts[-1], _NEXT):
        if not following.exists():
            raise FileNotFoundError(
                f"{parts[-1].path} continues in {following.name}, which is missing. "
                "Put all the parts in one folder, under the names they were saved with."
            )
        parts.append(_open_new(following, parts, stack))
        _check_not_shared(parts[-2], parts[-1])
    return parts


def name_parts(first: Path, count: int) -> list[Path]:
    """Name parts as BIDS does if the first holds ``split-01``, or else as Neuromag."""
    if (bids := _BIDS_PART.fullmatch(first.name)) and int(bids[2]) == 1:
        names = [_bids_name(bids, number) for number in range(2, count + 1)]
    else:
        stem, suffix = _split_suffix(first.name)
        names = [f"{stem}-{n}{suffix}" for n in range(1, count)]
    return [first, *map(first.with_name, names)]


def link_parts(parts: list[Edits], paths: list[Path]) -> bool:
    """Make the parts refer to each other by bare name. Return whether any did not."""
    changed = False
    for index, edits in enumerate(parts):
        for role, other in ((_PREVIOUS, index - 1), (_NEXT, index + 1)):
            if not (block := _reference(edits.fif, role)):
                continue
            name = paths[other].name if other >= 0 else ""
            new = string_tag(FIFF.FIFF_REF_FILE_NAME, name)
            if tag := block.tag(new.kind):
                changed |= edits.replace(tag, new)
            elif paths[index] != edits.fif.path:
                edits.append(block, [new])
    return changed


def references(fif: FifFile) -> list[Block]:
    """Return the blocks that name the previous and the next part."""
    return [block for role in (_PREVIOUS, _NEXT) if (block := _reference(fif, role))]


def _reference(fif: FifFile, role: int) -> Block | None:
    for block in fif.root.find(FIFF.FIFFB_REF):
        if (tag := block.tag(FIFF.FIFF_REF_ROLE)) and fif.read_int(tag) == role:
            return block
    return None


def _neighbour(fif: FifFile, role: int) -> Path | None:
    if not (block := _reference(fif, role)):
        return None
    bids = _BIDS_PART.fullmatch(fif.path.name)
    if role == _PREVIOUS and bids and int(bids[2]) > 1:
        # MNE leaves the number out when it names the first of these parts.
        name = _bids_name(bids, int(bids[2]) - 1)
    elif tag := block.tag(FIFF.FIFF_REF_FILE_NAME):
        # A stored folder is ignored: in a copy it would lead back to the original.
        name = PureWindowsPath(fif.read_string(tag).rstrip("\0")).name
    elif tag := block.tag(FIFF.FIFF_REF_FILE_NUM):
        stem, suffix = _split_suffix(fif.path.name)
        number = fif.read_int(tag)
        if role == _PREVIOUS or number > 1:
            stem = re.sub(r"-\d+$", "", stem)
        name = f"{stem}-{number}{suffix}" if number else stem + suffix
    else:
        name = ""
    if not name or "\0" in name or len(name) > 255:
        raise fif.damaged("it is split, but does not name its other parts")
    beside_link, beside_file = fif.path.parent / name, fif.path.resolve().parent / name
    return beside_link if beside_link.exists() else beside_file


def _open_new(path: Path, parts: list[FifFile], stack: ExitStack) -> FifFile:
    if any(path.samefile(part.path) for part in parts):
        raise parts[-1].damaged("the parts of the recording lead round in a loop")
    if len(parts) >= MAX_PARTS:
        raise ValueError(f"{parts[0].path} exceeds the limit of {MAX_PARTS} parts.")
    return stack.enter_context(FifFile(path))


def _leads_to(earlier: FifFile, later: FifFile) -> bool:
    following = _neighbour(earlier, _NEXT)
    return bool(following and following.exists() and following.samefile(later.path))


def _check_not_shared(earlier: FifFile, later: FifFile) -> None:
    """Refuse a renamed copy of one part, which leads on to the original's others."""
    owner = _neighbour(later, _PREVIOUS)
    if owner and owner.exists() and not owner.samefile(earlier.path):
        with FifFile(owner) as fif:
            if _leads_to(fif, later):
                raise ValueError(
                    f"{earlier.path} continues in {later.path.name}, which belongs to "
                    f"{owner.name}. To edit a copy of a split recording, use out=."
                )


def _bids_name(like: re.Match[str], number: int) -> str:
    return f"{like[1]}{number:0{len(like[2])}}{like[3]}"


def _split_suffix(name: str) -> tuple[str, str]:
    suffix = re.search(r"(\.fiff?)?(\.gz)?$", name, re.IGNORECASE)
    cut = suffix.start() if suffix else len(name)
    return name[:cut], name[cut:]
