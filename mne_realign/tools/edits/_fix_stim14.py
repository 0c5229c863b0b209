"""Mend trigger codes whose highest line was stored as a sign."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import mne
import numpy as np

from ..._mne import follow_channels
from ..._typing import Verbose
from ...io._files import PathLike
from ...io.fif._channels import Channel
from ...io.fif._copier import Edits
from ...io.fif._recording import FileEdit
from ...io.fif._samples import Buffer, find_buffers
from ._editing import counted, edit, fill_doc
from ._stim import are_whole, find_stim, gain, largest_code, loaded_samples


@mne.verbose
@fill_doc
def fix_stim14(
    raw: mne.io.BaseRaw | PathLike,
    *,
    bits32: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: Verbose = None,
) -> mne.io.BaseRaw | FileEdit:
    """Mend the trigger codes that early Neuromag software stored as negative numbers.

    On STI 014, stored values from -128 to -1 become the codes 128 to 255, and the
    calibration becomes one. Correct codes stay as they are, however large.

    Parameters
    ----------
    %(raw)s
    bits32 : bool
        Mend the fault of 32-bit recordings instead (``--32``): on STI101 and STI201,
        keep the low 16 bits of each sample.
    %(file_options)s

    Returns
    -------
    edited : Raw | FileEdit
        The Raw that was given, or for a path, a report of what changed.

    Examples
    --------
    >>> import mne, mne_realign as mr
    >>> info = mne.create_info(["STI 014"], 1000.0, "stim")
    >>> raw = mne.io.RawArray([[0, 5, -127]], info, verbose=False)
    >>> mr.fix_stim14(raw, verbose=False).get_data().tolist()
    [[0.0, 5.0, 129.0]]
    """
    return edit(
        raw,
        lambda raw, report: _edit_raw(raw, bits32, report),
        lambda parts, report: _edit_file(parts, bits32, report),
        ("fix_stim14", bits32),
        out,
        overwrite,
        dry_run,
    )


@dataclass
class _Mender:
    """The rule for one channel: survey all its stored values, decide, and mend."""

    index: int
    name: str
    gain: float
    bits32: bool
    n_faulty: int = 0
    n_negative: int = 0
    stored_whole: bool = True
    physical_whole: bool = True
    silent: bool = True

    def survey(self, stored: np.ndarray) -> bool:
        """Take in some samples, and tell whether any are faulty."""
        values = stored[stored != 0].astype(float)
        if not values.size:
            return False
        self.silent = False
        self.stored_whole &= are_whole(values)
        self.physical_whole &= are_whole(values * self.gain)
        faulty = self._faulty(values)
        self.n_faulty += int(faulty.sum())
        self.n_negative += int((values[~faulty] < 0).sum())
        limit = largest_code(stored.dtype)
        too_large = limit < 0xFFFF or np.abs(values).max() > limit + 1
        if self.bits32 and faulty.any() and too_large:
            raise ValueError(
                f"{self.name} is stored as {stored.dtype.name}, which cannot hold its "
                "codes exactly. --32 (bits32=True) is for the original 32-bit "
                "recording."
            )
        return bool(faulty.any())

    def decide(self, report: FileEdit) -> bool:
        """Report the changes, and tell whether the calibration becomes one."""
        # Some converters store triggers scaled up, with a calibration that undoes it.
        calibrated = (
            self.physical_whole
            and not self.silent
            and (abs(self.gain) < 1 or not self.stored_whole)
        )
        if (calibrated and self.n_faulty) or not (calibrated or self.stored_whole):
            raise ValueError(
                f"{self.name} does not store plain trigger codes, so it cannot be "
                "mended. Use the recording as it was before filtering or conversion."
            )
        reset = self.gain != 1 and not (self.bits32 or calibrated)
        if self.n_faulty:
            number = counted(self.n_faulty, "sample")
            report.changes.append(f"{self.name}: mended {number}.")
        if reset:
            report.changes.append(f"{self.name}: calibration {self.gain:g} -> 1.")
        if self.n_negative:
            number = counted(self.n_negative, "sample")
            report.notes.append(f"{self.name}: left {number} below -128 alone.")
        return reset

    def mend(self, stored: np.ndarray) -> np.ndarray:
        """Mend samples in place, and return which were faulty."""
        faulty = self._faulty(stored)
        codes = np.rint(stored[faulty]).astype(np.int64)
        stored[faulty] = codes & (0xFFFF if self.bits32 else 0xFF)
        return faulty

    def _faulty(self, stored: np.ndarray) -> np.ndarray:
        if self.bits32:
            return (stored < -0.5) | (stored > 0xFFFF + 0.5)
        return (stored < -0.5) & (stored > -128.5)


def _menders(chs: list[Channel], bits32: bool) -> list[_Mender]:
    names = [ch["ch_name"] for ch in chs]
    old, new = find_stim(names, ["STI 014"]), find_stim(names, ["STI101", "STI201"])
    if bits32 and not new:
        hint = " For STI 014, leave out --32 (bits32)." if old else ""
        raise ValueError(f"There is no channel STI101 or STI201 to mend.{hint}")
    if not bits32 and not old:
        hint = " For STI101 and STI201, use --32 (bits32=True)." if new else ""
        raise ValueError(f"There is no channel STI 014 to mend.{hint}")
    return [
        _Mender(i, names[i], gain(chs[i]), bits32) for i in (new if bits32 else old)
    ]


def _edit_raw(raw: mne.io.BaseRaw, bits32: bool, report: FileEdit) -> None:
    data, chs = loaded_samples(raw), raw.info["chs"]
    menders = _menders(chs, bits32)
    for mender in menders:
        mender.survey(data[mender.index] / mender.gain)
    resets = [mender.decide(report) for mender in menders]
    for mender, reset in zip(menders, resets, strict=True):
        stored = data[mender.index] / mender.gain
        faulty = mender.mend(stored)
        if reset:
            data[mender.index] = np.rint(stored)
            chs[mender.index].update(range=1.0, cal=1.0)
        else:
            data[mender.index, faulty] = stored[faulty] * mender.gain
    follow_channels(raw, {})


def _edit_file(parts: list[Edits], bits32: bool, report: FileEdit) -> None:
    tables, buffers = find_buffers(parts)
    menders = _menders(tables[0].chs, bits32)

    def mend(piece: np.ndarray, _: int) -> None:
        for mender in menders:
            mender.mend(piece[:, mender.index])

    for buffer in _faulty_buffers(buffers, menders):
        buffer.patch(mend)
    for mender in menders:
        if mender.decide(report):
            for edits, table in zip(parts, tables, strict=True):
                table.chs[mender.index].update(range=1.0, cal=1.0)
                table.save(edits)


def _faulty_buffers(
    buffers: Iterable[Buffer], menders: list[_Mender]
) -> Iterator[Buffer]:
    indices = [mender.index for mender in menders]
    for buffer in buffers:
        found = False
        for piece in buffer.read(indices):
            for mender, stored in zip(menders, piece.T, strict=True):
                found |= mender.survey(stored)
        if found:
            yield buffer
