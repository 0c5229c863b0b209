import pytest

from mne_realign._errors import reword, spelled_as
from mne_realign.commands._main import make_parser


def parse(*words):
    return make_parser().parse_args([str(word) for word in words])


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("Pass auto_bads=True.", "Pass --auto-bads."),
        (
            "method='knosche' takes prune_ratio.",
            "--method knosche takes --prune-ratio.",
        ),
        ("Give source= (or picks=).", "Give --source (or --channel)."),
        ("Try max_distance=0.04, then", "Try --max-distance 40, then"),
        ("Pass rank={'meg': 70} or n_fft=3.", None),
        ("The source of /data/head_pos or head_pos.txt, a/reg=1", None),
    ],
)
def test_messages_name_the_commands_flags(python, command):
    with spelled_as(parse("realign", "a.fif").spellings):
        assert reword(python) == (command or python)
    assert reword(python) == python


def test_a_bare_report_swallows_no_input(tmp_path):
    (run := tmp_path / "c,rfDC").write_bytes(b"\0")
    (old := tmp_path / "report").write_text("<!DOCTYPE html>")
    for first in ("a_raw.fif", run):
        args = parse("realign", "--report", first, "b.ds")
        assert (args.report, args.inputs) == ("realignment.html", [str(first), "b.ds"])
    for name in ("r.html", old):
        args = parse("realign", "--report", name, "b.ds")
        assert (args.report, args.inputs) == (str(name), ["b.ds"])
    args = parse("coreg", "--report", "a_raw.fif", "-t", "a", "-o", "b")
    assert args.recordings == ["a_raw.fif"]
