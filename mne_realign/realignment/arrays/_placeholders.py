"""Tell a measured head position from what a reader fills in when there is none."""

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._doubts import doubt
from ...forward._sphere_fit import fit_sphere
from ...io._kinds import PROGRAM
from ...sensors._grad import Grad, helmet
from ...sensors._info import coil_types, meg_channels, places_of

# The vendors put the device's origin above the centre of the helmet, or at most 2 cm
# below it. Around a head, that centre lies 3 to 7 cm above the ears.
_LOWEST_HELMET = 0.025
# CTF's "standard" coil places lie 27 cm below the dewar's origin, so 8 cm below MNE's.
_CTF_DEFAULT_HEIGHT = 0.08
_ROUNDING = 1e-5
_WHOLE_HEAD = 20  # places of sensors, enough to find their centre

_KIT_REMEDY = "Read it with its marker and digitiser files: mrk=, elp= and hsp="
_REMEDIES = {
    FIFF.FIFFV_COIL_KIT_GRAD: _KIT_REMEDY,
    FIFF.FIFFV_COIL_MAGNES_MAG: "Read it with its head shape file (hs_file)",
    FIFF.FIFFV_COIL_MAGNES_GRAD: "Read it with its head shape file (hs_file)",
}
_GENERAL_REMEDY = (
    "Set dev_head_t to a measured position or, for an empty room, give its run as "
    "source="
)


def is_worn(info: mne.Info) -> bool:
    """Tell whether a session's position is in its channels, as with OPMs."""
    return not _is_cryogenic(info) or _is_identity(info)


def is_placeholder(info: mne.Info) -> bool:
    """Tell whether a recording lacks a measured head position."""
    return (
        info["dev_head_t"] is None
        or _has_placeholder_identity(info)
        or _has_default_ctf_coils(info, as_recorded=True)
    )


def check_measured(info: mne.Info, role: str = "recording") -> None:
    """Refuse a head position that is a placeholder, and say how to get a real one."""
    if _has_placeholder_identity(info):
        cause = "is the identity, which readers fill in when they find none"
    elif _has_default_ctf_coils(info, as_recorded=role != "destination"):
        cause = "is that of CTF's default coil places, so the head was not localised"
    else:
        return
    remedy = next(
        (_REMEDIES[kind] for kind in coil_types(info) if kind in _REMEDIES),
        _GENERAL_REMEDY,
    )
    if role == "destination":
        remedy = "Choose a measured position, or a system's name"
    raise ValueError(
        f"The {role}'s head position (dev_head_t) {cause}. {remedy}. If the position "
        "is right, pass trust_position=True."
    )


def check_channel_frame(info: mne.Info, role: str) -> None:
    """Refuse sensors that a reader has left outside the device's frame."""
    frames = {ch["coord_frame"] for ch in meg_channels(info)}
    kinds = coil_types(info)
    # Only MNE's FieldTrip reader gives these coil types to the helmet's channels.
    from_fieldtrip = FIFF.FIFFV_COIL_MAGNES_REF_MAG in kinds or kinds == {
        FIFF.FIFFV_COIL_POINT_MAGNETOMETER,
        FIFF.FIFFV_COIL_VV_PLANAR_T1,
    }
    if info["dev_head_t"] is None:
        from_fieldtrip |= FIFF.FIFFV_COORD_HEAD in frames and _is_cryogenic(info)
    if FIFF.FIFFV_COORD_HEAD in frames and FIFF.FIFFV_COIL_AXIAL_GRAD_5CM in kinds:
        from_fieldtrip = True
    if from_fieldtrip:
        remedy = "source=" if role == "source" else ""
        raise ValueError(
            f"The {role} comes from MNE's FieldTrip reader, which loses the coils and "
            f"the frame. Give the sensors as {remedy}read_grad(fname), or use "
            "realign_fieldtrip."
        )
    if FIFF.FIFFV_MNE_COORD_CTF_HEAD in frames:
        raise ValueError(
            f"The {role}'s sensors are in the vendor's head frame, not the device's. "
            "Read a 4D recording with convert=True, and keep a CTF one's .hc file."
        )


def warn_of_unregistered(source: Grad, destination: Grad) -> None:
    """Warn if OPMs in a frame of their own go to an array in the head frame."""
    if source.info is None or source.info["dig"] or _is_cryogenic(source.info):
        return
    sites = helmet(source), helmet(destination)
    if not _is_identity(source.info) or min(map(len, sites)) < _WHOLE_HEAD:
        return
    own, theirs = (fit_sphere(places)[0] for places in sites)
    if own[2] < _LOWEST_HELMET < theirs[2] and theirs[2] - own[2] > _LOWEST_HELMET:
        doubt(
            "Coregistration",
            f"The source's sensors are centred {1e3 * (theirs[2] - own[2]):.0f} mm "
            "below the destination's, so their coordinates are probably the helmet's "
            "own, and the destination does not sit on the head. Coregister the sensors "
            "with the head first.",
        )


def _is_cryogenic(info: mne.Info) -> bool:
    """Go by FIF's numbers: 2000 to 2999 are generic coils, 8000 to 8999 OPMs."""
    return any(
        0 < kind < 2000 or 3000 <= kind < 8000 or 9000 <= kind < 9200
        for kind in coil_types(info)
    )


def _is_identity(info: mne.Info) -> bool:
    position = info["dev_head_t"]
    return position is not None and np.allclose(
        position["trans"], np.eye(4), rtol=0, atol=_ROUNDING
    )


def _has_placeholder_identity(info: mne.Info) -> bool:
    """Tell whether an identity dev_head_t is a reader's default. OPMs may have it."""
    if not (_is_identity(info) and _is_cryogenic(info)):
        return False
    if info.get("kit_system_id") is not None:  # KIT's origin differs between sites
        return True
    if any((r.get("creator") or "").startswith(PROGRAM) for r in info["proc_history"]):
        return False  # it was checked, or insisted on, when the data were realigned
    places = places_of(meg_channels(info))[:, :3]
    places = np.unique(places[np.isfinite(places).all(axis=1)], axis=0)
    return len(places) > 3 and fit_sphere(places)[0][2] < _LOWEST_HELMET


def _has_default_ctf_coils(info: mne.Info, *, as_recorded: bool) -> bool:
    """Recognise a head that is centred and upright, with coils on a perfect circle."""
    if info["dev_head_t"] is None or FIFF.FIFFV_COIL_CTF_GRAD not in coil_types(info):
        return False
    position = info["dev_head_t"]["trans"]
    height = position[2, 3]
    if not np.allclose(position, mne.transforms.translation(z=height), atol=_ROUNDING):
        return False
    radii = [
        np.linalg.norm(point["r"])
        for point in info["dig"] or ()
        if point["kind"] == FIFF.FIFFV_POINT_CARDINAL
    ]
    if info["dev_ctf_t"] is not None and len(radii) == 3 and np.ptp(radii) < _ROUNDING:
        return True
    # A user may well choose this height as a destination, and then process the data.
    chosen = not as_recorded or bool(info["proc_history"])
    return not chosen and abs(height - _CTF_DEFAULT_HEIGHT) < _ROUNDING
