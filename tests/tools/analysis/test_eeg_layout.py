import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_realign as mr

DIRECTIONS = [[0, 0, 1], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -(0.5**0.5), 0.5**0.5]]
CENTRES = np.array([[0, 0], [20, 0], [0, 20], [-20, 0], [0, -10]])


def cap(origin, names=("Cz", "T8", "Fpz", "T7", "EEG 05")):
    info = mne.create_info(list(names), 100.0, "eeg")
    for ch, direction in zip(info["chs"], DIRECTIONS, strict=True):
        ch["loc"][:3] = origin + 0.09 * np.array(direction)
    return info


def test_the_manuals_numbers():
    layout = mr.make_eeg_layout(cap([0.01, -0.02, 0.05]))
    assert_allclose(layout.pos[:, :2], CENTRES - [2.5, 2], atol=1e-9)
    assert_allclose(layout.pos[:, 2:], [[5, 4]] * 5)
    assert_allclose(layout.box, [-22.5, 22.5, -12, 22])
    scaled = mr.make_eeg_layout(cap([0, 0, 0]), scale=True)
    assert_allclose(45 * scaled.pos, layout.pos + np.array([22.5, 12, 0, 0]), atol=1e-9)


def test_command(cli):
    mne.io.write_info("cap-info.fif", cap([0, 0, 0.04]))
    args = ["make_eeg_layout", "--fif", "cap-info.fif", "--lout", "cap.lout"]
    cli(*args, "--nofit", "--prad", 30, "--width", 8, "--height", 2)
    layout = mne.channels.read_layout("cap.lout", scale=False)
    assert_allclose(layout.pos[:, :2], 1.5 * CENTRES - [4, 1], atol=0.005)
    assert layout.names == ["Cz", "T8", "Fpz", "T7", "EEG 05"]
    assert "exists" in cli(*args, status=1).err
    assert "positive" in cli(*args, "--overwrite", "--width", 0, status=1).err

    mne.io.write_info("odd-info.fif", cap([0, 0, 0], ["a b c", *"defg"]))
    output = cli("make_eeg_layout", "--fif", "odd-info.fif", "--lout", "odd.lout")
    assert "two spaces" in output.err
    assert mne.channels.read_layout("odd.lout").names[0] == "a_b_c"


def test_missing_locations():
    info = cap([0, 0, 0.04])
    info["chs"][1]["loc"][:3], info["chs"][2]["loc"][:3] = 0, np.nan
    with pytest.warns(RuntimeWarning, match="location: T8, Fpz"):
        assert mr.make_eeg_layout(info, fit=False).names == ["Cz", "T7", "EEG 05"]
    with pytest.raises(ValueError, match="--nofit"):
        mr.make_eeg_layout(info, exclude=["T8", "Fpz"])
    with pytest.raises(ValueError, match="No EEG channel has a location"):
        mr.make_eeg_layout(mne.create_info(4, 100.0, "eeg"))
    with pytest.raises(ValueError, match="no EEG channels"):
        mr.make_eeg_layout(mne.create_info(4, 100.0, "mag"))


def test_mne_plots_it(cli, evoked):
    evoked.save("a-ave.fif")
    cli("make_eeg_layout", "--fif", "a-ave.fif", "--lout", "a.lout")
    layout = mne.channels.read_layout("a.lout")
    assert [t.get_text() for t in layout.plot(show=False).axes[0].texts] == layout.names
    assert evoked.pick("eeg").plot_topo(layout=layout, show=False).axes[0].lines
    plt.close("all")
