"""The one home of MNE's private names."""

from contextlib import AbstractContextManager

import mne
from mne._fiff.compensator import make_compensator
from mne._fiff.pick import _picks_to_idx as picks_to_idx
from mne._fiff.proj import make_projector
from mne.forward._make_forward import _read_coil_defs as read_coil_defs
from mne.surface import _get_ico_surface as get_ico_surface
from mne.transforms import _ensure_trans as ensure_trans
from mne.transforms import _get_trans as get_trans
from mne.utils import _check_option as check_option
from mne.utils import _validate_type as validate_type

__all__ = [
    "check_option",
    "ensure_trans",
    "get_ico_surface",
    "get_trans",
    "make_compensator",
    "make_projector",
    "picks_to_idx",
    "read_coil_defs",
    "unlocked",
    "validate_type",
    "warn",
]


def unlocked(info: mne.Info) -> AbstractContextManager[None]:
    """Allow the protected entries of an Info to be set."""
    return info._unlock()


def warn(message: str) -> None:
    """Give a RuntimeWarning that points at the user's line."""
    mne.utils.warn(
        message, module="mne_realign", ignore_namespaces=("mne", "mne_realign")
    )
