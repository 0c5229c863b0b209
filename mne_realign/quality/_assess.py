"""Judge an operator together with the data that it realigns."""

from typing import NamedTuple, TypeAlias

import mne
import numpy as np

from .._mne import sss_rank, validate_type
from .._names import list_names
from .._typing import Instance, Verbose
from ..forward._convert import digitised_head
from ..forward._template import covers_head
from ..movement._operator import MovingRealignment
from ..realignment._operator import Realignment
from ..realignment.arrays._arrays import Sensors
from ..sensors._info import meg_names, meg_projs
from . import _limits as limits
from ._evidence import Data, as_trials, gather, suspects_in
from ._position import HeadInHelmet
from ._record import RESIDUALS, VERDICTS, Finding, Quality, finite_metrics

AnyOperator: TypeAlias = Realignment | MovingRealignment

_POSITION_REMEDY = (
    "Check the head's position (dev_head_t), the fiducials and the head shape, with "
    "mne.viz.plot_alignment or the report's picture."
)


class _Part(NamedTuple):
    """What one aspect of a run adds to its record."""

    findings: list[Finding]
    metrics: dict[str, float]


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
    the recording, and takes about a second. :doc:`/quality` gives the limits, and what
    the verdict cannot see.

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
    suspects = suspects_in_use(op)
    screened = still.summary.screened
    if isinstance(inst, Instance) and not screened:
        found = suspects_in(still, inst)
        screened, suspects = found is not None, found or []
    parts = [
        _channels(still),
        _suspect_channels(still, suspects, screened),
        _movement(op),
        _bad_time(op),
        _head_in_helmet(still),
        _signal_outside(op, inst, source, suspects),
        _expected_error(still),
        _noise_gain(op),
        _projectors_and_references(still),
        _residuals(op, inst),
    ]
    return Quality(
        tuple(finding for part in parts for finding in part.findings),
        finite_metrics({k: v for part in parts for k, v in part.metrics.items()}),
        tuple(suspects),
    )


def still_operator(op: AnyOperator) -> Realignment:
    """Return an operator or, of a moving head, the one at its mean position."""
    return op.mean if isinstance(op, MovingRealignment) else op


def suspects_in_use(op: AnyOperator) -> list[str]:
    """Name the noisy or flat channels that the operator knows of, and still reads."""
    fitted = still_operator(op).inputs.fitted_names
    return [name for name in op.suspects if name in fitted]


def _channels(op: Realignment) -> _Part:
    text = f"{op.inputs.fitted.sum()} fitted, {len(op.ch_names_out)} out"
    text += f", rank {op.rank}" + ", denoised" * op.summary.denoised
    return _Part([Finding("Channels", text)], {"rank": op.rank})


def _suspect_channels(op: Realignment, used: list[str], screened: bool) -> _Part:
    if not screened:
        return _Part([Finding("Suspect channels", "not tested")], {})
    rebuilt = [name for name in op.suspects if name not in used]
    texts = [list_names(used)] if used else []
    texts += [f"{list_names(rebuilt)} (rebuilt)"] if rebuilt else []
    finding = Finding("Suspect channels", "; ".join(texts) or "none", "none in use")
    if used:
        looks, it = ("looks", "it") if len(used) == 1 else ("look", "them")
        finding = finding._replace(
            verdict="check",
            reason=f"{list_names(used)} {looks} noisy or flat, and realignment spreads "
            f"that to other channels. Mark {it} as bad, or pass auto_bads=True.",
        )
    return _Part([finding], {})


def _movement(op: AnyOperator) -> _Part:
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
    return _Part([finding], metrics)


def _bad_time(op: AnyOperator) -> _Part:
    """Give what a moving operator marks as bad. The user's own marks do not count."""
    if not isinstance(op, MovingRealignment):
        return _Part([], {})
    seconds, percent = op.bad_fraction * op.duration, 100 * op.bad_fraction
    causes = ", ".join(f"{t:.1f} s {name}" for name, t in op.bad_seconds.items() if t)
    reason = (
        f"{percent:.0f} % of the recording is marked as bad ({causes}). Look at the "
        "head's positions over time, and see that enough trials are left."
    )
    text = f"{seconds:.1f} s, {percent:.0f} %"
    return _Part(
        [limits.BAD_TIME.finding("Marked as bad", percent, text, reason)],
        {"bad_seconds": seconds, "bad_percent": percent},
    )


def _head_in_helmet(op: Realignment) -> _Part:
    head = HeadInHelmet(op.geometry)
    clearance, turn = 1e3 * head.clearance(), head.turn()
    if np.isnan(clearance):
        return _Part([], {})
    least = limits.DEWAR_CLEARANCE if head.is_dewar else limits.SCALP_CLEARANCE
    where = f"{abs(clearance):.0f} mm {'from' if clearance > 0 else 'inside'} the scalp"
    finding = Finding("Head in helmet", f"sensors {where}", f"at least {least:g} mm")
    if turn > limits.TURN:
        finding = finding._replace(
            value=f"turned {turn:.0f} degrees",
            limit=f"{limits.TURN:g} degrees",
            verdict="bad",
            reason=f"The head is turned {turn:.0f} degrees in the helmet, so the "
            "sensors are in the wrong frame. See that CTF's and Neuromag's axes are "
            "not mixed, and that the fiducials are in the right order.",
        )
    elif clearance < least:
        finding = finding._replace(
            verdict="check",
            reason=f"The head does not fit the helmet: some sensors would lie {where}. "
            + _POSITION_REMEDY,
        )
    return _Part([finding], {"clearance_mm": clearance})


def _signal_outside(
    op: AnyOperator,
    inst: Instance | list[np.ndarray] | None,
    source: Sensors | None,
    suspects: list[str],
) -> _Part:
    still, name = still_operator(op), "Outside the head"
    skip = op.annotations if isinstance(op, MovingRealignment) else None
    evidence = None if inst is None else gather(still, inst, source, skip, suspects)
    percent = np.nan
    if evidence is not None:
        info = evidence.grad.info
        percent = 100 * HeadInHelmet(still.geometry).share_outside(
            *evidence,
            rank=None if info is None else sss_rank(info),
            digitised=info is not None and covers_head(digitised_head(info)),
        )
    if np.isnan(percent):
        return _Part([Finding(name, "not tested")], {})
    reason = (
        f"{percent:.0f} % of the signal comes from outside the head, so the head was "
        f"not where the file says, or a muscle or metal is strong. {_POSITION_REMEDY}"
    )
    text = f"{percent:.0f} % of the signal"
    return _Part(
        [limits.OUTSIDE.finding(name, percent, text, reason)],
        {"outside_percent": percent},
    )


def _expected_error(op: Realignment) -> _Part:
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
    return _Part([finding], {"expected_error_percent": percent})


def _noise_gain(op: AnyOperator) -> _Part:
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
    return _Part([finding], {"noise_gain": op.noise_gain} | metrics)


def _projectors_and_references(op: Realignment) -> _Part:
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
    return _Part(findings, {})


def _residuals(op: AnyOperator, inst: Instance | list[np.ndarray] | None) -> _Part:
    """Give FieldTrip's three figures. They mostly measure noise, so have no limit."""
    if inst is None:
        return _Part([], {})
    pieces = inst if isinstance(inst, list) else [inst]
    values = np.mean([op.verify(piece) for piece in pieces], axis=0)
    pairs = zip(("change", "misfit", "round trip"), values, strict=True)
    text = ", ".join(f"{name} {x:.2f} %" for name, x in pairs if np.isfinite(x))
    return _Part([Finding(RESIDUALS, text)], {"misfit_percent": values[1]})
