"""Run the manual's snippets as they stand, on files with the names that it uses."""

import re
import runpy
import shlex
import shutil
import textwrap
from pathlib import Path

import meg_scenes as scenes
import mne
import numpy as np
import pytest
import vendor_scenes

import mne_realign as mr

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^\.\. code-block:: (python|console)\n\n((?:   .*\n|\n)+)", re.M)


def section(page, title=None):
    text = (ROOT / "doc" / f"{page}.rst").read_text("utf-8")
    if title is None:
        return text
    parts = re.split(r"^(.+)\n-{3,}\n", text, flags=re.M)
    return parts[parts.index(title) + 1]


def run_snippets(text, cli, verdict="good", **names):
    """Return the names that the Python snippets leave. Commands give ``verdict``."""
    names |= {"mne": mne, "mr": mr}
    blocks = BLOCK.findall(text)
    assert blocks
    for language, block in blocks:
        if language == "python":
            exec(textwrap.dedent(block), names)
        for command in re.findall(r"\$ mne_realign (.*)", block):
            said = cli(*shlex.split(command)).out
            assert set(re.findall(r"Verdict: (\w+)", said)) == {verdict}, said
    return names


def with_noise(raw, seed):
    noise = np.random.default_rng(seed).standard_normal((306, raw.n_times))
    raw[:306] = raw.get_data("meg") + 0.1 * scenes.own_noise(raw.info) * noise
    return raw


@pytest.fixture
def runs(info, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = []
    for number, place in enumerate((info, scenes.moved(info)), 1):
        runs.append(with_noise(scenes.recording(place, 1200), number))
        runs[-1].set_meas_date(1e9).save(f"run{number}_raw.fif")
    room = with_noise(mne.io.RawArray(np.zeros((306, 2000)), info), 3)
    room.info["dev_head_t"] = None
    room.save("room_raw.fif")
    return runs


def test_the_front_page_and_the_readme(runs, cli):
    assert run_snippets(section("index"), cli)["raw"].n_times == 2400
    names = {}
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1],
        names,
    )
    assert names["raw"].n_times == 2400


def test_from_neuromag_to_a_group_average(runs, cli):
    text = section("recipes", "Neuromag and MEGIN") + section(
        "recipes", "The group average"
    )
    names = run_snippets(text, cli)
    assert scenes.error(*names["evokeds"]) < 0.1
    assert names["noise_cov"].data.shape == (306, 306)


def test_from_runs_to_sources_and_statistics(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_snippets(section("analysis"), cli)
    for found in (names["found"], names["found_exactly"]):
        assert np.linalg.norm(found - names["true_place"]) < 0.001  # the very voxel
    assert len(names["ica"].exclude) == 1
    assert (
        mne.compute_rank(names["epochs"], tol=1e-5, tol_kind="relative")
        == names["rank"]
    )
    times = names["clusters"][names["p"].argmin()][0]
    assert names["p"].min() < 0.05
    assert names["epochs"].times[times].mean() == pytest.approx(0.1, abs=0.02)
    assert np.mean(names["p_sensors"] < 0.05) < 0.15


def test_the_opm_recipe(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    info = scenes.opm_info()
    mne.io.RawArray(scenes.evoked(info).data, info).save("opm_raw.fif")
    run_snippets(section("recipes", "OPM"), cli)
    out = mne.io.read_raw("opm_realigned_raw.fif")
    assert scenes.error(out, scenes.evoked(out.info)) < 0.1


@pytest.mark.parametrize("vendor", ["CTF", "KIT, Yokogawa and Ricoh", "4D and BTi"])
def test_recipes_on_real_files(data, cli, tmp_path, monkeypatch, vendor):
    monkeypatch.chdir(tmp_path)
    copies = dict(
        zip(
            ("run.sqd", "markers.sqd", "elp.txt", "hsp.txt"),
            (f"kit/{name}" for name in vendor_scenes.KIT_FILES),
            strict=True,
        )
    )
    for name, part in (("c,rfDC", "pdf"), ("config", "config"), ("hs_file", "hs")):
        copies[f"4d_run/{name}"] = f"4d/test_{part}_linux"
    for ending in ("meg4", "res4", "hc"):
        copies[f"subject.ds/subject.{ending}"] = (
            f"ctf/somMDYO-18av.ds/somMDYO-18av.{ending}"
        )
    for name, original in copies.items():
        Path(name).parent.mkdir(exist_ok=True)
        shutil.copyfile(data / original, name)
    run_snippets(section("recipes", vendor), cli)
    outputs = list(tmp_path.glob("*_realigned_raw.fif"))
    assert outputs
    assert all(
        len(mne.io.read_raw(f).get_channel_types("grad")) == 204 for f in outputs
    )


def test_the_page_on_noise(runs, info, cli):
    left, right = (scenes.epochs_of(run).average() for run in runs)
    room = mne.io.read_raw("room_raw.fif")
    names = run_snippets(
        section("noise") + section("channels"),
        cli,
        raw=runs[1],
        destination=info,
        empty_room=room,
        left=left,
        right=right,
    )
    assert names["op"].suspects == []
    assert max(names["quiet"].noise_gain_by_type.values()) < 1.0001
    assert scenes.error(names["left"], names["right"]) < 0.1


def test_the_readme_has_the_benchmarks_figures():
    benchmarks = runpy.run_path(str(ROOT / "benchmarks" / "run_all.py"))
    readme = (ROOT / "README.md").read_text("utf-8")
    assert benchmarks["with_figures"](readme) == readme
