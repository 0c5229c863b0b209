"""Every utility, on every real file that it applies to."""

import shutil
from collections import Counter

import mne
import pytest
from fif_bytes import content, parse, read
from numpy.testing import assert_allclose, assert_array_equal

import mne_realign as mr

SSS = "neuromag/sample_audvis_trunc_raw_sss.fif"
RECORDINGS = [
    "4d/exported4D_linux_raw.fif",
    "ctf/test_ctf_comp_raw.fif",
    "ctf/testdata_ctf_short_discontinuous.ds_raw.fif",
    "neuromag/141027_cropped_90Hz_raw.fif",
    SSS,
    "neuromag/test-ave.fif.gz",
    "neuromag/test_elekta-ave.fif",
    "neuromag/test_move_anon_erm_raw.fif",
    "neuromag/triux_bmlhus_erm_ctc_cal_raw_sss.fif",
]
READERS = {
    "*-cov.fif": lambda path: mne.read_cov(path).data,
    "*-proj.fif": lambda path: mne.read_proj(path)[0]["data"]["data"],
    "*-trans.fif": lambda path: mne.read_trans(path)["trans"],
    "*-bem.fif": lambda path: mne.read_bem_surfaces(path)[0]["rr"],
    "*-head.fif": lambda path: mne.read_bem_surfaces(path)[0]["rr"],
    "*-bem-sol.fif": lambda path: mne.read_bem_solution(path)["solution"],
    "*-src.fif.gz": lambda path: mne.read_source_spaces(path)[0]["rr"],
}


def load(path):
    return read(path) if "raw" in path.name else mne.read_evokeds(path, 0, proj=False)


def copy(source, tmp_path):
    return shutil.copyfile(source, tmp_path / source.name)


def differing(old, new):
    old, new = Counter(old), Counter(new)
    return {tag[0] for tag in (old - new) + (new - old)}


@pytest.mark.parametrize("name", RECORDINGS)
def test_edits_touch_only_their_tags(data, tmp_path, name):
    path = copy(data / name, tmp_path)
    inst, tags = load(path), parse(path)
    samples, (first, second) = inst.get_data(), inst.copy().pick("meg").ch_names[:2]
    has_history = bool(inst.info["proc_history"])
    edits = [
        (mr.mark_bad_channels, {"bads": [first]}, {104, 105, 3507}),
        (mr.fix_mag_coil_types, {"magnes": "4d" in name}, {203}),
        (mr.check_eeg_locations, {"fix": True}, set()),
        (
            mr.rename_channels,
            {"alias": {first: second, second: "a name of many letters"}},
            {104, 105, 203, 258, 3417, 3502, 3503, 3507},
        ),
    ]
    for function, options, kinds in edits:
        function(inst, **options)
        function(path, **options)
        before, tags = tags, parse(path)
        assert differing(before, tags) <= kinds
    for target in (inst, path):
        mr.copy_processing_history(target, data / SSS)
    assert (parse(path) == tags) == has_history
    saved = load(path)
    for key in inst.info:  # on reading, MNE also lifts calibrations out of the history
        assert mne.utils.object_diff(inst.info[key], saved.info[key]) == ""
    assert saved.info["bads"] == [second] and saved.info["proc_history"]
    assert not {3022, 4001} & {ch["coil_type"] for ch in saved.info["chs"]}
    assert_array_equal(saved.get_data(), samples)
    assert mr.show_fiff(path, values=True).count("\n") >= len(tags) - 1


@pytest.mark.parametrize("name", RECORDINGS)
def test_anonymize_recordings(data, tmp_path, name):
    path = copy(data / name, tmp_path)
    inst, tags = load(path), parse(path)
    for target in (inst, path):
        mr.anonymize(target, his=True, daysback=30000)
    assert not differing(tags, parse(path)) & {213, 222, 300, 302, 3415, 3581}
    for secret in (
        "Larson",
        "larsoner",
        "Muriel",
        "Lobier",
        "Yuv01",
        "eric_",
        "/neuro",
    ):
        assert secret.encode() not in content(path)
    saved = load(path)
    saved.info["subject_info"] = saved.info["subject_info"] or None
    assert mne.utils.object_diff(inst.info, saved.info) == ""
    assert_array_equal(saved.get_data(), inst.get_data())
    assert not mr.anonymize(path, his=True, check=True).changes
    saved.save(tmp_path / f"again_{path.name}".removesuffix(".gz"))


@pytest.mark.parametrize("pattern", READERS)
def test_anonymize_other_files(data, tmp_path, pattern):
    sources = list(data.rglob(pattern))
    assert sources
    for source in sources:
        mr.anonymize(path := copy(source, tmp_path))
        assert b"larsoner" not in content(path)
        assert_array_equal(READERS[pattern](path), READERS[pattern](source))
        assert mr.show_fiff(path, values=True)
        with pytest.raises(ValueError, match="no measurement info"):
            mr.mark_bad_channels(path, [])


@pytest.mark.parametrize("name", [SSS, *RECORDINGS[-2:]])
def test_triggers(data, tmp_path, name):
    path = copy(data / name, tmp_path)
    assert not mr.fix_stim14(path, bits32=name != SSS).written
    mr.add_triggers(path, [[7, 4096]])
    added = read(path).get_data() - read(data / name).get_data()
    assert added.sum() == added[:, 7].max() == 4096
    mr.add_triggers(path, [[7, 4096]], delete=True)
    assert path.read_bytes() == (data / name).read_bytes()


@pytest.mark.parametrize("name", [SSS, RECORDINGS[2], RECORDINGS[-2]])
def test_eeg_locations_are_those_the_vendor_wrote(data, name):
    info = mne.io.read_info(data / name)
    eeg = [ch for ch in info["chs"] if ch["kind"] == 2]
    expected = [ch["loc"].copy() for ch in eeg]
    for ch in eeg:
        ch["loc"][:6] = 0
    mr.check_eeg_locations(info, fix=True)
    assert_allclose([ch["loc"] for ch in eeg], expected, atol=1e-6)


def test_compensation_survives_a_swap(data, tmp_path):
    path = copy(data / "ctf/test_ctf_comp_raw.fif", tmp_path)
    raw = read(path)
    alias = {"BG1-2908": "G11-2908", "G11-2908": "BG1-2908", "MLC11-2908": "x" * 20}
    mr.rename_channels(path, alias)
    assert_array_equal(
        read(path).apply_gradient_compensation(1).get_data(),
        raw.apply_gradient_compensation(1).get_data(),
    )
