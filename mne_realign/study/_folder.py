"""The output folder: who may write in it, and the files that describe all its runs."""

import fnmatch
import hashlib
import os
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import __version__
from .._mne import warn
from ..io._encoding import decode
from ..io._files import Ledger, atomic_write, set_aside, together, write_text
from ..io._kinds import PROGRAM
from ..io._scratch import SCRATCH_PREFIX, lock_file, sweep
from ..io._seal import digest
from ._inputs import read_json
from ._sidecars import table_text, write_json

TABLE, AGREEMENT, REPORT = "realignment.tsv", "agreement.tsv", "report.html"
CACHE, STALE = ".cache", "stale"

_PARTICIPANTS, _DESCRIPTION = "participants.tsv", "dataset_description.json"
_LOCK, _DIGESTS = f".{PROGRAM}.lock", f"{CACHE}/tables.json"
_DIGESTS_VERSION = 1
# How our files begin. This tells a changed or older one from the user's own.
_BEGINNINGS = {
    TABLE: r"subject\tinput\tstatus\t",
    AGREEMENT: r"subject\ttask\tagreement_",
    REPORT: r"(?s).*<title>\s*Realigned study\s*</title>",
}
_README = """\
MEG recordings that mne_realign has moved to a common head position or sensor array.

realignment.tsv has a row for each recording, with a verdict (good, check or bad) and
the reasons for it. Use realigned data only with a noise covariance that went through
the same realignment. A run's empty room is here as task-noise, if it has one.
"""
# What we write that BIDS has no name for.
_IGNORED = (
    *(f"/{name}" for name in (TABLE, AGREEMENT, REPORT, "logs", STALE)),
    "figures",
    "*_headpos.pos",
)


@dataclass(frozen=True)
class Claim:
    """A study's right to write in a folder, which its workers carry with them."""

    folder: Path
    token: bytes

    def check(self) -> None:
        """Stop a worker on another machine, whose study has ended without it."""
        with suppress(FileNotFoundError):
            if (self.folder / _LOCK).read_bytes() == self.token:
                return
        raise RuntimeError(f"This study no longer holds {self.folder}.")


class OutputFolder:
    """Writes the files at the top of a study's folder."""

    def __init__(self, claim: Claim, overwrite: bool, is_new: bool) -> None:
        self.claim, self.path, self._overwrite = claim, claim.folder, overwrite
        self.kept: list[Path] = []  # what has been set aside in this pass
        self._digests: dict[str, list[str]] = {}  # by the table's name
        try:
            self._digests = dict(read_json(self.path / _DIGESTS)["digests"])
        except (OSError, ValueError, KeyError, TypeError):
            (self.path / _DIGESTS).unlink(missing_ok=True)
        if not is_new and _PARTICIPANTS not in self._digests:
            # The release that kept no digests listed just the subjects' folders.
            self._digests[_PARTICIPANTS] = [_text_digest(self._participants())]
            self._save_digests()

    def require_free(self, name: str) -> None:
        """Refuse now, before any work, if a file of the user's is in the way."""
        if self._is_foreign(name) and not self._overwrite:
            raise FileExistsError(
                f"{self.path / name} exists, and is not this study's. Move it, choose "
                f"another folder, or pass overwrite=True to have it moved to {STALE}/."
            )

    @contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """Yield the path of a file to write. What is there and not ours is kept."""
        self.require_free(name)
        with together(ledger := self._ledger(name)):
            yield self.path / name
            self.claim.check()
        self.kept += ledger.kept

    def write_table(self, name: str, rows: Sequence[Mapping[str, str]]) -> None:
        """Write a table, or without rows remove the study's earlier one."""
        path = self.path / name
        if rows:
            self._write_text(name, table_text(rows))
        elif self._ledger(name).vouches_for(path):
            path.unlink()
        elif path.exists() and not self._is_foreign(name):
            self.kept.append(set_aside(path, self.path / STALE))

    def write_coordsystems(self, texts: Mapping[Path, str]) -> None:
        """Write each session's file, and remove ours where no run is left."""
        for relative, text in texts.items():
            name, path = relative.as_posix(), self.path / relative
            if self._is_foreign(name):
                warn(f"{path} is yours, and was left as it is.")
            elif not path.exists() or digest(path) != _text_digest(text):
                self._write_text(name, text)
        for name in fnmatch.filter(self._digests, "*_coordsystem.json"):
            path = self.path / name
            if [*path.parent.glob("*")] == [path] and not self._is_foreign(name):
                path.unlink()
                with suppress(OSError):
                    os.removedirs(path.parent)

    def list_contents(self) -> None:
        """List the subjects, and the files that a validator should pass over."""
        table, text = self.path / _PARTICIPANTS, self._participants()
        if not self._is_foreign(_PARTICIPANTS):
            self._write_text(_PARTICIPANTS, text)
        elif table.is_file():
            theirs = re.findall(r"sub-\w+", decode(table.read_bytes()) or "")
            if missing := sorted(set(text.split()[1:]) - set(theirs)):
                warn(
                    f"{table} is yours, and was left as it is. Add "
                    f"{', '.join(missing)} to it."
                )
        # BIDS has no epochs or averages, so their sidecars would belong to nothing.
        found = sorted(self.path.glob("sub-*/**/*_desc-realigned_[ea][pv][oe].fif"))
        others = [path.name[: -len("epo.fif")] + "*" for path in found]
        others += [re.sub(r"_split-\d+", "", pattern) for pattern in others]
        ignore = self.path / ".bidsignore"
        old = ignore.read_bytes() if ignore.exists() else b""
        listed = set(old.decode(errors="replace").split())
        if new := [x for x in dict.fromkeys([*_IGNORED, *others]) if x not in listed]:
            lines = [*old.splitlines(), *map(str.encode, new), b""]
            with atomic_write(ignore, overwrite=True, is_edit=True) as scratch:
                scratch.write_bytes(b"\n".join(lines))

    def _participants(self) -> str:
        names = sorted(path.name for path in self.path.glob("sub-*") if path.is_dir())
        return "\n".join(["participant_id", *names]) + "\n"

    def _write_text(self, name: str, text: str) -> None:
        # The digest is noted first, so that after a kill either table is known.
        path = self.path / name
        present = {digest(path)} if path.is_file() else set()
        known = present & set(self._digests.get(name, ()))
        self._digests[name] = [*known, _text_digest(text)]
        self._save_digests()
        with self.replacing(name):
            write_text(path, text, overwrite=True)
        self._digests[name] = [_text_digest(text)]
        self._save_digests()

    def _save_digests(self) -> None:
        (self.path / CACHE).mkdir(exist_ok=True)
        content = {"version": _DIGESTS_VERSION, "digests": self._digests}
        write_json(self.path / _DIGESTS, content)

    def _ledger(self, name: str) -> Ledger:
        return Ledger(aside=self.path / STALE, digests=self._digests.get(name, ()))

    def _is_foreign(self, name: str) -> bool:
        path = self.path / name
        if not path.exists() or self._ledger(name).vouches_for(path):
            return False
        if name not in _BEGINNINGS or not path.is_file():
            return True
        with path.open("rb") as file:
            start = decode(file.read(2**22)) or ""
        return not re.match(_BEGINNINGS[name], start)


@contextmanager
def open_folder(
    path: Path, root: Path | None, overwrite: bool
) -> Iterator[OutputFolder]:
    """Create a study's folder, and keep other studies out of it meanwhile."""
    description = _read_description(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(13, "Permission denied")
    except OSError as error:
        raise type(error)(
            f"Cannot write in {path}: {error.strerror}. If the dataset is read-only, "
            "give out_dir= a folder elsewhere."
        ) from error
    with lock_file(path / _LOCK) as lock:
        if lock is None:
            raise RuntimeError(
                f"Another study is writing in {path}. Wait for it, or choose another "
                "folder."
            )
        claim = Claim(path, secrets.token_hex(8).encode())
        lock.truncate(0)
        lock.write(claim.token)
        lock.flush()
        _sweep(path)
        try:
            folder = OutputFolder(claim, overwrite, is_new=not description)
            folder.require_free(TABLE)
            _describe(path, root, description)
            yield folder
        finally:
            _sweep(path)  # after workers that have died, or were just stopped


def _read_description(folder: Path) -> dict[str, Any]:
    """Refuse a folder that is somebody else's dataset."""
    if not (folder / _DESCRIPTION).exists():
        return {}
    description = read_json(folder / _DESCRIPTION)
    makers = description.get("GeneratedBy", [])
    if not any(isinstance(x, dict) and x.get("Name") == PROGRAM for x in makers):
        raise ValueError(
            f"{folder} holds another dataset. Choose an output folder of its own."
        )
    return description


def _describe(folder: Path, root: Path | None, description: dict[str, Any]) -> None:
    """Add what BIDS asks of a dataset. All that the user has entered stays."""
    ours: dict[str, Any] = {
        "Name": "Realigned MEG recordings",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": PROGRAM, "Version": __version__}],
    }
    if root is not None:
        theirs = read_json(root / _DESCRIPTION)
        ours |= {key: theirs[key] for key in ("License", "HEDVersion") if key in theirs}
    if (wanted := ours | description) != description:
        write_json(folder / _DESCRIPTION, wanted)
    if not any(folder.glob("README*")):
        write_text(folder / "README", _README, overwrite=False)


def _sweep(folder: Path) -> None:
    places = ("", f"{CACHE}/", "logs/", "sub-*/**/")
    found = (x for place in places for x in folder.glob(f"{place}{SCRATCH_PREFIX}*"))
    for parent in {path.parent for path in found}:
        sweep(parent, patience=0)


def _text_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
