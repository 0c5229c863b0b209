"""The lines of a quality record that judge the recording and its head position."""

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial.distance import cdist

from .._mne import sss_rank
from .._names import list_names
from .._typing import Instance
from ..forward._convert import digitised_head
from ..forward._template import covers_head
from ..realignment._operator import Realignment
from ..realignment.screening._channels import SUSPECTS, advice
from . import _limits as limits
from ._effect import measure_effect
from ._evidence import Evidence
from ._limits import Limit, Part
from ._position import HeadInHelmet
from ._record import Finding

_REFIT = "mne.chpi.refit_hpi"


def suspect_channels(op: Realignment, used: list[str], screened: bool) -> Part:
    """Name the noisy and flat channels. Only those in use lower the verdict."""
    if not screened:
        return Part([Finding(SUSPECTS, "not tested")], {})
    rebuilt = [name for name in op.suspects if name not in used]
    texts = [list_names(used)] if used else []
    texts += [f"{list_names(rebuilt)} (rebuilt)"] if rebuilt else []
    finding = Finding(SUSPECTS, "; ".join(texts) or "none")
    if used:
        finding = finding._replace(verdict="check", reason=advice(used))
    return Part([finding], {})


def coil_fit(info: mne.Info | None) -> Part:
    """Compare the head coils, as first localised, with their digitised places."""
    if info is None or not _has_coil_fit(info) or info["dev_head_t"] is None:
        return Part([], {})
    fit, points = info["hpi_results"][-1], info["dig"] or ()
    digitised = [p["r"] for p in points if p["kind"] == FIFF.FIFFV_POINT_HPI]
    found = [p["r"] for k, p in enumerate(fit["dig_points"], 1) if k in fit["used"]]
    position = fit["coord_trans"]["trans"]
    # Maxwell filtering moves the data on from that fit. Else the user has replaced it.
    in_use = np.allclose(position, info["dev_head_t"]["trans"], atol=1e-4)
    if not (found and digitised and (in_use or sss_rank(info) is not None)):
        return Part([], {})
    misfit = 1e3 * cdist(apply_trans(position, found), digitised).min(axis=1).max()
    reason = (
        f"The initial fit of the head coils is wrong: a coil was found {misfit:.0f} mm "
        "from its digitised place. Coils may have been digitised in another order, or "
        f"one came loose. Refit the head position with {_REFIT}."
    )
    text = f"coils within {misfit:.1f} mm of their places"
    finding = limits.COIL_MISFIT.finding("Coil fit", misfit, text, reason)
    return Part([finding], {"coil_misfit_mm": misfit})


def head_in_helmet(op: Realignment, info: mne.Info | None) -> Part:
    """See that the head fits the helmet, and faces forward in it."""
    head = HeadInHelmet(op.geometry)
    clearance, turn = 1e3 * head.clearance(), head.turn()
    if np.isnan(clearance):
        return Part([], {})
    least = limits.DEWAR_CLEARANCE if head.is_dewar else limits.SCALP_CLEARANCE
    where = f"{abs(clearance):.0f} mm {'from' if clearance > 0 else 'inside'} the scalp"
    finding = Finding("Head in helmet", f"sensors {where}", f"at least {least:g} mm")
    if turn > limits.TURN:
        cause = (
            "so the sensors are in the wrong frame. See that CTF's and Neuromag's axes "
            "are not mixed, and that the fiducials are in the right order."
        )
        if _has_head_coils(info or op.info):
            cause = (
                "so the initial fit of the head coils is probably wrong, as when they "
                f"were digitised in another order. Refit it with {_REFIT}, and see "
                "that the fiducials are in the right order."
            )
        finding = finding._replace(
            value=f"turned {turn:.0f} degrees",
            limit=f"{limits.TURN:g} degrees",
            verdict="bad",
            reason=f"The head is turned {turn:.0f} degrees in the helmet, {cause}",
        )
    elif clearance < least:
        finding = finding._replace(
            verdict="check",
            reason=f"The head does not fit the helmet: some sensors would lie {where}. "
            + _position_remedy(info or op.info),
        )
    return Part([finding], {"clearance_mm": clearance})


def signal_outside(
    op: Realignment, evidence: Evidence | None, info: mne.Info | None
) -> Part:
    """See that the signal comes from where the file puts the head."""
    name, percent = "Outside the head", np.nan
    if evidence is not None:
        own = evidence.grad.info
        percent = 100 * HeadInHelmet(op.geometry).share_outside(
            *evidence,
            rank=None if own is None else sss_rank(own),
            digitised=own is not None and covers_head(digitised_head(own)),
        )
    if np.isnan(percent):
        return Part([Finding(name, "not tested")], {})
    reason = (
        f"{percent:.0f} % of the signal comes from outside the head, so the head was "
        "not where the file says, or a muscle or metal is strong."
    )
    if not any(line.reason for line in head_in_helmet(op, info).findings):
        reason += f" {_position_remedy(info or op.info)}"
    text = f"{percent:.0f} % of the signal"
    return Part(
        [limits.OUTSIDE.finding(name, percent, text, reason)],
        {"outside_percent": percent},
    )


def active_shielding(info: mne.Info | None) -> Part:
    """Doubt data that MaxShield has distorted, as MNE does on reading them."""
    if info is None or not info.get("maxshield"):
        return Part([], {})
    reason = (
        "These data were recorded with internal active shielding (MaxShield), which "
        "distorts the fields. Apply mne.preprocessing.maxwell_filter first."
    )
    return Part([Finding("Active shielding", "not undone", "", "check", reason)], {})


def effect_on_data(
    op: Realignment, inst: Instance | list[np.ndarray] | None, suspects: list[str]
) -> Part:
    """Judge how the operator changes these data, and whether they hold any signal."""
    if inst is None:
        return Part([], {})
    effect, count = measure_effect(op, inst, suspects), op.inputs.fitted.sum()
    if effect.dead > count / 2:
        reason = (
            f"{effect.dead} of {count} channels hold no signal, so there is no field "
            "to realign. See that the file was recorded and converted in full."
        )
        text = f"in {count - effect.dead} of {count} channels"
        return Part([Finding("Signal", text, "at least half", "bad", reason)], {})
    remedy = (
        "The data hold something that is no brain's field, and the operator amplifies "
        "it. Remove drifts and interference first, or "
        + ("raise prune_ratio=." if op.method == "knosche" else "raise reg=.")
    )
    change, expected = 100 * effect.change, 100 * effect.brain_change
    findings = []
    if np.isfinite(change) and not op.summary.denoised:  # which is meant to change them
        most = round(limits.CHANGE_FACTOR * expected + limits.CHANGE_SLACK)
        text = f"{change:.0f} %, where a brain's field changes by {expected:.0f} %"
        reason = f"The data change by {text}. {remedy}"
        findings.append(
            Limit(most, np.inf, "%").finding("Change", change, text, reason)
        )
        remedy = "" if change > most else remedy  # it has been said
    if np.isfinite(effect.growth):
        text = f"{effect.growth:.1f} times, at {effect.channel}"
        reason = (
            f"{effect.channel} comes out {effect.growth:.1f} times as large as what "
            f"was recorded around it. {remedy}"
        ).strip()
        limit = (
            limits.GROWTH if op.outputs.same_device else limits.GROWTH_BETWEEN_ARRAYS
        )
        findings.append(limit.finding("Largest growth", effect.growth, text, reason))
    metrics = {"change_percent": change, "brain_change_percent": expected}
    return Part(findings, metrics | {"growth": effect.growth})


def _has_coil_fit(info: mne.Info) -> bool:
    fits = info["hpi_results"]
    return bool(fits) and {"dig_points", "used", "coord_trans"} <= set(fits[-1])


def _has_head_coils(info: mne.Info) -> bool:
    """Tell whether the head was found as on Neuromag, which MNE can do again."""
    return _has_coil_fit(info) or bool(info["hpi_meas"])


def _position_remedy(info: mne.Info) -> str:
    remedy = (
        "Check the head's position (dev_head_t), the fiducials and the head shape, "
        "with mne.viz.plot_alignment or the report's picture."
    )
    refit = f" If the initial fit of the head coils is wrong, redo it with {_REFIT}."
    return remedy + refit * _has_head_coils(info)
