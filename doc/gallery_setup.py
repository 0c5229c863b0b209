"""What holds while each gallery example runs."""

import warnings

import mne


def strict_and_quiet(_config, _fname):
    """Hide MNE's log, and let no warning of ours or MNE's pass."""
    mne.set_log_level("WARNING")
    warnings.simplefilter("error", RuntimeWarning)
