import os
import sys
from pathlib import Path

import matplotlib
import meg_scenes
import mne
import pytest
from hypothesis import settings
from scipy.io import loadmat

from mne_realign.commands._main import main

matplotlib.use("agg")
mne.set_log_level("WARNING")
settings.register_profile(
    "quick", derandomize=True, max_examples=50, deadline=None, database=None
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds data/ and reference/."""
    folder = os.environ.get("MNE_REALIGN_DATA")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("MNE_REALIGN_DATA does not point to the real files")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def data(shared):
    return shared / "data"


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, check its status, and return its output."""

    def run(*args, status=0):
        capsys.readouterr()
        try:
            code = main([str(arg) for arg in args])
        except SystemExit as stop:
            code = stop.code
        output = capsys.readouterr()
        assert code == status, output.err
        return output

    return run


@pytest.fixture
def info():
    """A Neuromag helmet around a simulated head."""
    return meg_scenes.head().make_info()


@pytest.fixture(scope="session")
def fieldtrip(shared):
    """Load one of FieldTrip's reference files."""
    return lambda name: loadmat(
        shared / f"reference/fieldtrip/{name}.mat", simplify_cells=True
    )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
