"""The order of the gallery, and what holds while each example runs."""

import warnings
from pathlib import Path

import mne

ORDER = (
    "combine_runs",
    "sources",
    "verdict",
    "denoise",
    "group_average",
    "movement_compensation",
    "neuromag_to_ctf",
    "apply_function",
    "coregistration",
    "mend_file",
    "simulate_and_derive",
)


def first_things_first(fname):
    """Sort the examples by what users do first."""
    return ORDER.index(Path(fname).stem.removeprefix("plot_"))


def strict_and_quiet(_config, _fname):
    """Hide MNE's log, and let no warning of ours or MNE's pass."""
    mne.set_log_level("WARNING")
    warnings.simplefilter("error", RuntimeWarning)
    warnings.filterwarnings("ignore", "The realigned MEG data have rank")  # only advice
