"""Realign one recording to a file, and say how it went."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import ProgressBar

from .._mne import StreamedRaw, warn
from ..io._files import atomic_write
from ..movement._operator import MovingRealignment
from ..realignment._operator import Realignment
from ..realignment._verify import Residuals

# CTF's buffer can be a whole run, which would fill the memory.
_MAX_BUFFER_SECONDS = 2.0


@dataclass(frozen=True)
class Outcome:
    """The figures by which a realignment is judged, in the units that are printed."""

    channels_in: int
    channels_out: int
    movement_mm: float
    rotation_deg: float
    noise_gain: float
    rank: int
    grade: int | None
    residuals: tuple[float, ...] | None
    max_movement_mm: float | None = None
    bad_seconds: float | None = None

    @classmethod
    def of(
        cls,
        op: Realignment | MovingRealignment,
        residuals: Residuals | None,
        out: Any = None,
    ) -> "Outcome":
        """Collect the figures of an operator, and of the Raw that it made."""
        if residuals is not None and residuals.round_trip > 100:
            warn(
                f"Realigning back misses the input by {residuals.round_trip:.0f} %, so "
                "the data are mostly noise or the head position is wrong. Check both "
                "before you trust the output."
            )
        still = op.mean if isinstance(op, MovingRealignment) else op
        moving = {}
        if isinstance(op, MovingRealignment):
            moving["max_movement_mm"] = 1e3 * float(op.distances.max())
            if isinstance(out, mne.io.BaseRaw):
                ours = np.isin(
                    list(out.annotations.description), list(op.annotations.description)
                )
                moving["bad_seconds"] = float(out.annotations.duration[ours].sum())
        compensated = still.info["comps"] or still.info.compensation_grade
        return cls(
            channels_in=int(still.inputs.fitted.sum()),
            channels_out=len(still.ch_names_out),
            movement_mm=1e3 * still.distance,
            rotation_deg=float(np.degrees(still.angle)),
            noise_gain=op.noise_gain,
            rank=still.rank,
            grade=int(still.info.compensation_grade) if compensated else None,
            residuals=residuals and tuple(residuals),
            **moving,
        )

    def facts(self) -> dict[str, str]:
        """Put the figures into words."""
        counts = f"{self.channels_in} fitted, {self.channels_out} out"
        facts = {"Channels": f"{counts}, rank {self.rank}"}
        if self.grade is not None:
            facts["Channels"] += f", compensation grade {self.grade}"
        facts["Movement"] = (
            f"{self.movement_mm:.1f} mm, {self.rotation_deg:.1f} degrees"
        )
        if np.isnan(self.movement_mm):
            facts["Movement"] = "to another array"
        if self.max_movement_mm is not None:
            facts["Movement"] += (
                f" from the mean position; at most {self.max_movement_mm:.1f} mm"
            )
        if self.bad_seconds:
            facts["Marked as bad"] = f"{self.bad_seconds:.1f} s"
        if self.residuals is not None:
            pairs = zip(("change", "misfit", "round trip"), self.residuals, strict=True)
            facts["Residuals"] = ", ".join(
                f"{n} {v:.2f} %" for n, v in pairs if np.isfinite(v)
            )
        return facts | {"Noise gain": f"{self.noise_gain:.2f}"}


def mixable(insts: list[Any]) -> list[Any]:
    """Leave out the standard errors that evoked files hold beside their averages."""
    kept = [x for x in insts if getattr(x, "kind", None) != "standard_error"]
    if 0 < len(kept) < len(insts):
        warn(
            f"{len(insts) - len(kept)} standard error(s) cannot be realigned, and are "
            "left out."
        )
    return kept or insts


def save(
    insts: list[Any],
    fname: Path,
    *,
    overwrite: bool,
    progress: bool = False,
    bids: bool = False,
) -> Path:
    """Write a Raw, Epochs or some Evoked atomically, and return the first file."""
    inst, naming = insts[0], "bids" if bids else "neuromag"
    with atomic_write(fname, overwrite=overwrite) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This filename .* does not conform")
        if isinstance(inst, mne.Evoked):
            mne.write_evokeds(scratch, insts)
            return fname
        if isinstance(inst, mne.BaseEpochs):
            parts = inst.save(scratch, split_naming=naming)
        else:
            seconds = (
                inst.buffer_size_sec
                if inst.buffer_size_sec <= _MAX_BUFFER_SECONDS
                else 1
            )
            with _progress_bar(inst, progress):
                parts = inst.save(scratch, buffer_size_sec=seconds, split_naming=naming)
    return fname if len(parts) == 1 else fname.with_name(Path(parts[0]).name)


def draw(
    op: Realignment | MovingRealignment, before: Any, after: Any
) -> dict[str, bytes]:
    """Make the pictures of a report, as PNG images by title."""
    from .. import viz
    from ..viz._report import to_png

    still = op.mean if isinstance(op, MovingRealignment) else op
    figures = {"Sensors and sources": to_png(viz.plot_alignment(still, show=False))}
    if before is not None:
        figures["Field"] = to_png(viz.plot_topographies(before, after, show=False))
    title = "Noise gain" if op is still else "Noise gain of the mean position"
    figures[title] = to_png(still.plot(show=False))
    if isinstance(op, MovingRealignment):
        figures["Movement"] = to_png(op.plot(before, show=False))
    return figures


@contextmanager
def _progress_bar(raw: mne.io.BaseRaw, wanted: bool) -> Iterator[None]:
    if not (wanted and isinstance(raw, StreamedRaw) and sys.stderr.isatty()):
        yield
        return
    with mne.use_log_level("INFO"):  # below that, MNE hides its bars
        bar = ProgressBar(int(raw.n_times), mesg="  Samples", leave=False)
    raw.reader.on_read = bar.update_with_increment_value
    try:
        with bar:
            yield
    finally:
        raw.reader.on_read = None
