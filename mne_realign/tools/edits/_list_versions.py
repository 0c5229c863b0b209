"""List the versions of the software in use."""

import platform
import re
from importlib import metadata

from ... import __version__

_PACKAGE = "mne_realign"


def list_versions() -> dict[str, str]:
    """List the versions of this package, Python and the libraries that it needs.

    Returns
    -------
    versions : dict
        The version of each, by name, or ``"not installed"``. Quote it in bug reports.
    """
    versions = {
        _PACKAGE: __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
    }
    try:
        requirements = metadata.requires(_PACKAGE) or []
    except metadata.PackageNotFoundError:  # run from a checkout
        requirements = ["mne", "numpy", "scipy"]
    needed = (line for line in requirements if "extra ==" not in line)
    for name in sorted(re.split(r"[^\w.-]", line)[0] for line in needed):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions
