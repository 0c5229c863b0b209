import re
import struct
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mne._fiff.matrix import _read_named_matrix
from mne._fiff.open import fiff_open
from mne.io.constants import FIFF
from numpy.testing import assert_allclose, assert_array_equal

import mne_realign as mr
from mne_realign.tools.analysis.derivations._parser import (
    parse_arithmetic,
    parse_matrix,
)

LISTING = 'left = "EEG 003" - "EEG 002"\nmix = - 2 * "EEG 002" + 3 * "EEG 010"\n'
MATRIX = '2 3 "EEG 003" "EEG 002" "EEG 010" left 1 -1 1e-7 mix 0 -2 3'
TRANSPOSED = '3 2\nleft mix\n"EEG 003" 1 0\n"EEG 002" -1 -2\n"EEG 010" 0 3'


def make(text, **options):
    Path("in.txt").write_text(text, encoding="utf-8")
    return mr.make_derivations("in.txt", **options)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (LISTING, ["--in"]),
        (
            '# two\r\nleft="EEG 003"-"EEG 002" # one\r\nmix = -1,5 "EEG 002"\r\n'
            '+3*"EEG 010" + -.5 * \u201cEEG 002\u201d',
            ["--in"],
        ),
        (MATRIX, ["--inmat"]),
        (MATRIX.replace("1e-7", "0.01"), ["--thresh", "0.1", "--inmat"]),
        (TRANSPOSED, ["--trans", "--inmat"]),
    ],
)
def test_formats_agree(cli, text, flags):
    Path("in.txt").write_bytes(text.encode("utf-16"))
    args = ["make_derivations", *flags, "in.txt"]
    assert cli(*args).out == LISTING
    assert cli(*args, "--out", "a-deriv.fif").out == LISTING
    assert cli("make_derivations", "--list", "a-deriv.fif").out == LISTING
    assert "exists" in cli(*args, "--out", "a-deriv.fif", status=1).err
    assert "twice" in cli(*args, "--out", "in.txt", "--overwrite", status=1).err


def test_mne_reads_the_file():
    make(LISTING).save("a-deriv.fif")
    file, tree, _ = fiff_open(Path("a-deriv.fif"))
    [block] = tree["children"]
    with file:
        stored = _read_named_matrix(file, block, 3585)
    assert block["block"] == 372
    assert stored["row_names"] == ["left", "mix"]
    assert stored["col_names"] == ["EEG 003", "EEG 002", "EEG 010"]
    assert_array_equal(stored["data"].toarray(), [[1, -1, 0], [0, -2, 3]])


def test_columns_are_read_and_damage_is_refused(evoked):
    make(LISTING).save("a-deriv.fif")
    content = Path("a-deriv.fif").read_bytes()
    at = content.index(struct.pack(">ii", 3585, 0x40200004))

    def rewrite(last_row):
        numbers = (1, -1, -2, 3, 0, 0, 1, last_row, 0, 1, 3, 4, 4, 2, 3, 2)
        tag = struct.pack(">4i4f12i", 3585, 0x40100004, 64, 0, *numbers)
        Path("b-deriv.fif").write_bytes(content[:at] + tag + content[at + 76 :])
        return mr.read_derivations("b-deriv.fif")

    assert f"{rewrite(1)}\n" == LISTING
    with pytest.raises(ValueError, match="damaged"):
        rewrite(7)
    evoked.save("a-ave.fif")
    with pytest.raises(ValueError, match="holds no derivations"):
        mr.read_derivations("a-ave.fif")


@pytest.mark.parametrize(
    ("text", "matrix", "message"),
    [
        (
            "a = b\n  c = d -",
            False,
            "line 2, column 10: expected the name of a channel",
        ),
        ("a = EEG 003", False, "column 9: expected + or -"),
        ("a = b -c", False, "Put spaces"),
        ("a = b+c", False, "Put spaces"),
        ("a = b c", False, "column 7: expected '=' after 'c'"),
        ('a = "b', False, "column 5: this quote is not closed"),
        ("a = b a = c", False, "'a' occurs twice"),
        ("a = b:c", False, "colon"),
        ("a = 1,500 b", False, "decimals or thousands"),
        ("a = 1e99 b", False, "too large"),
        ("# nothing", False, "holds no derivations"),
        ("1 2 a b c 1", True, "column 12: expected 2 weights for 'c'"),
        ("1 1 a c 1 2", True, "expected the end of the file"),
        ("1 1 7 c 1", True, "Quote a name"),
        ("1000000000 1", True, "1 to 5,000 rows"),
        ("a = " + "b" * 300, False, "256 characters"),
        ("a = b" + " + b" * 200_000, False, "400,000 items"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors(text, matrix, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        make(text, matrix=matrix)


def test_dropped_weights_are_reported():
    with pytest.warns(RuntimeWarning, match="'z' is left out"):
        assert make("z = a - a  y = a").ch_names_out == ["y"]
    with pytest.warns(RuntimeWarning, match="loses its weights"):
        assert make("y = a + 1e-9 b").ch_names_in == ["a"]


_WORDS = [*'ab=+-*"#\n12;:', '"c d"', "-2", "1,5", "1e999", '""', "a = b", "1 1 a"]


@settings(max_examples=300)
@given(st.text(max_size=30) | st.lists(st.sampled_from(_WORDS)).map(" ".join))
def test_fuzz_gives_weights_or_a_place(text):
    for parse in (parse_arithmetic, lambda *args: parse_matrix(*args, False)):
        try:
            weights = parse(text, "file")
        except ValueError as error:
            assert re.match(r"file(, line \d+, column \d+: | holds no)", str(error))
        else:
            assert weights
            assert all(weights.values())


_NAMES = st.text("aZ1 -+*=#.;é", min_size=1, max_size=5).filter(str.strip)
_WEIGHTS = st.integers(-999, 999).filter(bool).map(lambda number: number / 8)


@given(
    st.dictionaries(_NAMES, st.dictionaries(_NAMES, _WEIGHTS, min_size=1), min_size=1)
)
def test_fuzz_listing_reads_back(weights):
    assert parse_arithmetic(str(mr.Derivations(weights)), "file") == weights


@pytest.mark.parametrize("form", ["raw", "epochs", "evoked"])
@pytest.mark.parametrize("append", [True, False])
def test_apply(evoked, form, append):
    evoked.info["bads"] = ["EEG 010"]
    mne.io.RawArray(evoked.data, evoked.info, first_samp=50).save("a_raw.fif")
    raw = mne.io.read_raw("a_raw.fif").set_annotations(mne.Annotations(0.1, 0, "x"))
    epochs = mne.Epochs(raw, [[60, 0, 1], [80, 0, 2]], None, -0.05, 0.05, baseline=None)
    inst = {"raw": raw, "epochs": epochs, "evoked": evoked}[form]
    make(LISTING + 'pair = "MEG 0012" + "MEG 0013"').save("a-deriv.fif")

    out = mr.apply_derivations(inst, "a-deriv.fif", append=append)
    bipolar = mne.set_bipolar_reference(
        inst.copy() if form == "evoked" else inst.copy().load_data(),
        "EEG 003",
        "EEG 002",
        "left",
    )
    assert_allclose(out.get_data("left"), bipolar.get_data("left"), atol=1e-11)
    mix = 3 * inst.get_data(["EEG 010"]) - 2 * inst.get_data(["EEG 002"])
    assert_allclose(out.get_data(["mix"]), mix)
    assert out.ch_names == append * inst.ch_names + ["left", "mix", "pair"]
    assert out.get_channel_types()[-3:] == ["eeg", "eeg", "grad"]
    assert out.info["bads"] == append * ["EEG 010"] + ["mix"]
    assert out.info["chs"][-3]["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR
    assert_array_equal(out.times, inst.times)
    assert len(inst.ch_names) == 48
    if form == "raw":
        assert (out.first_samp, len(out.annotations)) == (50, 1)
        out.save("b_raw.fif")
        assert_allclose(mne.io.read_raw("b_raw.fif").get_data(), out.get_data(), 1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a = "EEG 001" - EEG0002', "no channel 'EEG0002'. The nearest is 'EEG 002'"),
        ('a = "EEG 001" - "MEG 0011"', "differ in kind"),
        ('a = "MEG 0012" - "MEG 0011"', "differ in unit"),
        ('"EEG 001" = "EEG 001" - "EEG 002"', "already"),
    ],
)
def test_apply_checks(evoked, text, message):
    with pytest.raises(ValueError, match=message):
        mr.apply_derivations(evoked, make(text))


def test_nan_stays_in_its_own_derivations(evoked):
    evoked.data[evoked.ch_names.index("EEG 010"), 0] = np.nan
    out = mr.apply_derivations(evoked, make(LISTING), append=False)
    assert np.isnan(out.data).sum(axis=1).tolist() == [0, 1]


def test_old_projectors_do_not_follow_a_reused_name(evoked):
    evoked.set_eeg_reference(projection=True)
    derivations = mr.Derivations({"EEG 001": {"EEG 001": 1, "EEG 002": -1}})
    with pytest.warns(RuntimeWarning, match="not yet applied"):
        out = mr.apply_derivations(evoked, derivations, append=False)
    assert not out.info["projs"]
    assert_allclose(out.data[0], evoked.data[36] - evoked.data[37])


@pytest.mark.parametrize("append", [True, False])
def test_apply_to_compensated_ctf(data, append):
    raw = mne.io.read_raw(data / "ctf" / "test_ctf_comp_raw.fif")
    names = raw.copy().pick("mag").ch_names[-2:]
    derivations = mr.Derivations({"sum": dict.fromkeys(names, 1)})
    mr.apply_derivations(raw, derivations, append=append).save("a_raw.fif")
    out, expected = mne.io.read_raw("a_raw.fif"), raw.get_data(names).sum(axis=0)
    assert_allclose(out.get_data("sum")[0], expected, rtol=1e-6)
    assert out.compensation_grade == raw.compensation_grade
