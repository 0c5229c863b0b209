"""Judge an operator together with the data that it realigns."""

from typing import TypeAlias

import mne
import numpy as np

from .._doubts import collect_doubts
from .._mne import validate_type
from .._typing import Instance, Verbose
from ..movement._operator import MovingRealignment
from ..realignment._operator import Realignment
from ..realignment.arrays._arrays import Sensors
from ..realignment.arrays.heads._frame import MAX_ERROR, HeadFrame
from ..realignment.output._guards import check_position
from ..realignment.screening._channels import SUSPECTS
from ..realignment.screening._sampling import usable_names
from ..sensors._grad import Grad
from ..sensors._info import meg_names, meg_projs
from . import _limits as limits
from ._evidence import Data, as_trials, gather, suspects_in
from ._limits import Part
from ._record import RESIDUALS, VERDICTS, Finding, Quality, finite_metrics
from ._recording_lines import (
    active_shielding,
    coil_fit,
    effect_on_data,
    head_in_helmet,
    signal_outside,
    suspect_channels,
)

AnyOperator: TypeAlias = Realignment | MovingRealignment


@mne.verbose
def assess_quality(
    op: AnyOperator,
    inst: Data | None = None,
    *,
    source: Sensors | None = None,
    verbose: Verbose = None,
) -> Quality:
    """Say whether a realignment can be trusted: good, check or bad, and why.

    This is the verdict that the commands print. It reads a few seconds from all over
    the recording, and takes about a second. Warnings that doubted the operator while it
    was made count too. :doc:`/quality` gives the limits, and what the verdict cannot
    see.

    Parameters
    ----------
    op : Realignment | MovingRealignment
        The operator.
    inst : Raw | Epochs | Evoked | array | list of array | None
        The data before realignment. Arrays are trials, of ``op.ch_names_in`` by times.
        Without data, only the geometry is judged.
    source : Info | Raw | Epochs | Evoked | Grad | None
        The sensors, where ``inst`` does not describe them. Arrays need it for the test
        of where their signal comes from.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    quality : Quality
        The verdict, its reasons, and each figure beside its limit.

    See Also
    --------
    compare_runs

    Examples
    --------
    >>> import mne_realign as mr
    >>> head = mr.SimulatedHead(rng=0)
    >>> near, far = (head.make_info(shift=(0, 0, z)) for z in (0.005, 0.03))
    >>> for info in (near, far):
    ...     op = mr.make_realignment(info, head.make_info(), verbose="error")
    ...     print(mr.assess_quality(op).verdict)
    good
    check
    """
    validate_type(op, (Realignment, MovingRealignment), "op")
    still = still_operator(op)
    if inst is not None and not isinstance(inst, Instance):
        inst = as_trials(inst)
    elif isinstance(op, MovingRealignment) and inst is not None:
        inst = op.course.to_judge(inst)
    sensors = inst if source is None else source
    info = sensors.info if isinstance(sensors, Instance | Grad) else sensors
    info = info if isinstance(info, mne.Info) else None
    suspects, screened = _suspects(still, inst)
    skip = op.annotations if isinstance(op, MovingRealignment) else None
    evidence = None if inst is None else gather(still, inst, source, skip, suspects)
    parts = [
        _channels(still),
        suspect_channels(still, suspects, screened),
        _movement(op),
        _head_frame(still.head_frame),
        _bad_time(op),
        coil_fit(info),
        head_in_helmet(still, info),
        signal_outside(still, evidence, info),
        active_shielding(info),
        _expected_error(still),
        _noise_gain(op),
        effect_on_data(still, inst, suspects),
        _projectors_and_references(still),
        _residuals(op, inst),
    ]
    quality = Quality(
        tuple(finding for part in parts for finding in part.findings),
        finite_metrics({k: v for part in parts for k, v in part.metrics.items()}),
        tuple(suspects),
    )
    return quality.with_warnings(_doubts(op, inst, suspects))


def still_operator(op: AnyOperator) -> Realignment:
    """Return an operator or, of a moving head, the one at its mean position."""
    return op.mean if isinstance(op, MovingRealignment) else op


def suspects_in_use(op: AnyOperator) -> list[str]:
    """Name the noisy or flat channels that the operator knows of, and still reads."""
    fitted = still_operator(op).inputs.fitted_names
    return [name for name in op.suspects if name in fitted]


def _suspects(
    op: Realignment, inst: Instance | list[np.ndarray] | None
) -> tuple[list[str], bool]:
    """Return the suspects that would be read, and whether any data were screened."""
    known = suspects_in_use(op)
    if not isinstance(inst, Instance):
        return known, op.summary.screened
    found = suspects_in(op, inst)
    names = list(dict.fromkeys(usable_names(known, [inst]) + (found or [])))
    return names, op.summary.screened or found is not None


def _doubts(
    op: AnyOperator, inst: Instance | list[np.ndarray] | None, suspects: list[str]
) -> list[str]:
    """Return the operator's doubts, and those that applying it would raise."""
    doubts = list(still_operator(op).summary.doubts)
    if set(suspects) != set(suspects_in_use(op)):  # these data have others
        doubts = [text for text in doubts if getattr(text, "topic", "") != SUSPECTS]
    if isinstance(op, Realignment) and isinstance(inst, Instance):
        with collect_doubts(doubts), mne.use_log_level("error"):
            check_position(op, inst.info, "warn")
    return doubts


def _channels(op: Realignment) -> Part:
    text = f"{op.inputs.fitted.sum()} fitted, {len(op.ch_names_out)} out"
    text += f", rank {op.rank}" + ", denoised" * op.summary.denoised
    return Part([Finding("Channels", text)], {"rank": op.rank})


def _movement(op: AnyOperator) -> Part:
    still = still_operator(op)
    distance, angle = 1e3 * still.distance, np.degrees(still.angle)
    metrics = {"movement_mm": distance, "rotation_deg": angle}
    text, limit = "to another array", ""
    if np.isfinite(distance):
        text = f"{distance:.1f} mm, {angle:.1f} degrees"
        limit = f"{limits.MOVEMENT.check:g} mm, {limits.ROTATION.check:g} degrees"
    if isinstance(op, MovingRealignment):
        metrics["max_movement_mm"] = 1e3 * op.distances.max()
        text += f" from the mean position; at most {1e3 * op.distances.max():.1f} mm"
    verdict = max(
        limits.MOVEMENT.verdict(distance),
        limits.ROTATION.verdict(angle),
        key=VERDICTS.index,
    )
    reason = (
        f"The head is moved by {distance:.0f} mm and {angle:.0f} degrees, and accuracy "
        "falls with distance. See that both positions were measured, and choose a "
        "nearer destination or leave this run out."
    )
    finding = Finding("Movement", text, limit, verdict, reason * (verdict != "good"))
    return Part([finding], metrics)


def _head_frame(frame: HeadFrame) -> Part:
    if not frame.summary and not frame.doubt:
        return Part([], {})
    limit = f"an error of {1e3 * MAX_ERROR:g} mm" * bool(np.isfinite(frame.error))
    finding = Finding("Head frame", frame.summary or "kept", limit)
    if frame.doubt:
        finding = finding._replace(verdict="check", reason=frame.doubt)
    metrics = {
        "frame_change_mm": 1e3 * frame.distance,
        "frame_error_mm": 1e3 * frame.error,
    }
    return Part([finding], metrics if frame.moves else {})


def _bad_time(op: AnyOperator) -> Part:
    """Give what a moving operator marks as bad. The user's own marks do not count."""
    if not isinstance(op, MovingRealignment):
        return Part([], {})
    seconds, percent = op.bad_fraction * op.duration, 100 * op.bad_fraction
    causes = ", ".join(f"{t:.1f} s {name}" for name, t in op.bad_seconds.items() if t)
    reason = (
        f"{percent:.0f} % of the recording is marked as bad ({causes}). Look at the "
        "head's positions over time, and see that enough trials are left."
    )
    text = f"{seconds:.1f} s, {percent:.0f} %"
    return Part(
        [limits.BAD_TIME.finding("Marked as bad", percent, text, reason)],
        {"bad_seconds": seconds, "bad_percent": percent},
    )


def _expected_error(op: Realignment) -> Part:
    percent = 100 * op.expected_error
    reason = (
        f"Expect an error of {percent:.0f} % in the brain's field: the sensors that "
        "recorded saw too little of what the destination's would. Choose a destination "
        "closer to them, or leave out the channels that lie beyond them."
    )
    limit = limits.EXPECTED_ERROR
    if op.summary.denoised:
        limit = limits.DENOISING_LOSS
        reason = (
            f"Along with the noise, denoising removes about {percent:.0f} % of the "
            "brain's field. Average more data first, or leave out denoise=True."
        )
    finding = limit.finding("Expected error", percent, f"{percent:.1f} %", reason)
    return Part([finding], {"expected_error_percent": percent})


def _noise_gain(op: AnyOperator) -> Part:
    still = still_operator(op)
    gains = op.noise_gain_by_type
    text = ", ".join(f"{gain:.2f} {kind}" for kind, gain in gains.items())
    worst = max(gains.values())
    remedy = "Lower max_noise_gain= or raise reg=."
    if still.method == "knosche":
        remedy = "Raise prune_ratio=, or use the default method."
    reason = f"The sensors' own noise grows {worst:.1f} times. {remedy}"
    metrics = {f"noise_gain_{kind}": gain for kind, gain in gains.items()}
    finding = limits.NOISE_GAIN.finding("Noise gain", worst, text, reason)
    if still.summary.denoised:  # which amplifies only where it found little noise
        finding = Finding("Noise gain", text)
    return Part([finding], {"noise_gain": op.noise_gain} | metrics)


def _projectors_and_references(op: Realignment) -> Part:
    findings = []
    if before := op.inputs.ssp.shape[1]:
        projs = meg_projs(op.info["projs"], op.ch_names_out)
        kept = sum(proj["data"]["nrow"] for proj in projs)
        text = f"{kept} of {before} kept"
        if kept < before:
            text += f"; {before - kept} do not hold at the destination"
        findings.append(Finding("Projectors", text))
    grade, kept = op.info.compensation_grade, meg_names(op.info, ref=True)
    if kept or grade or op.inputs.grade:
        text = "kept as recorded" if kept else "none in the output"
        if "ref_meg" in op.outputs.types:
            text = "computed for the destination"
        if grade or op.inputs.grade or op.info["comps"]:
            text += f", compensation grade {grade}"
        if op.inputs.grade not in (None, grade):
            text += f" (was {op.inputs.grade})"
        findings.append(Finding("References", text))
    return Part(findings, {})


def _residuals(op: AnyOperator, inst: Instance | list[np.ndarray] | None) -> Part:
    """Give FieldTrip's three figures. They mostly measure noise, so have no limit."""
    if inst is None:
        return Part([], {})
    pieces = inst if isinstance(inst, list) else [inst]
    values = np.mean([op.verify(piece) for piece in pieces], axis=0)
    pairs = zip(("change", "misfit", "round trip"), values, strict=True)
    text = ", ".join(f"{name} {x:.2f} %" for name, x in pairs if np.isfinite(x))
    text += " of the power (with noise; not judged)"
    return Part([Finding(RESIDUALS, text)], {"misfit_percent": values[1]})
