import pytest

from mne_realign.io._text import read_channel_names, read_lines, read_text, to_rows

NAMES = ["MEG 0111", "MEG 0112", "EEG#1", "EEG #2", "Fp1"]


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "list.txt").write_bytes(text.encode(encoding))
        return path

    return write


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_newlines(write, encoding, newline):
    path = write(newline.join(["# März", "MEG 0112", "", "Fp1"]), encoding)
    assert read_channel_names(path, NAMES) == ["MEG 0112", "Fp1"]
    assert [line.number for line in read_lines(path)] == [2, 4]


@pytest.mark.parametrize(
    "line",
    [
        "  MEG 0112\t",
        "MEG\u00a00112\u200b",
        "MEG  0112",
        '"MEG 0112"',
        "\u2018MEG 0112\u2019",
        "MEG 0112;;\n;;",
        "MEG 0112  # noisy",
        "MEG 0112\nMEG 0112\n\x1a",
    ],
)
def test_names_as_people_type_them(write, line):
    assert read_channel_names(write(line), NAMES) == ["MEG 0112"]


def test_names_may_hold_a_hash(write):
    assert read_channel_names(write("EEG#1\nEEG #2 # flat"), NAMES) == NAMES[2:4]


@pytest.mark.parametrize(
    ("word", "nearest"), [("MEG 112", "MEG 0112"), ("Fp11", "Fp1")]
)
def test_unknown_name(write, word, nearest):
    with pytest.raises(
        ValueError, match=f"line 3: .*'{word}'.* nearest is '{nearest}'"
    ):
        read_channel_names(write(f"Fp1\n\n{word}"), NAMES)


def test_a_windows_code_page_is_read(tmp_path):
    (path := tmp_path / "list.txt").write_bytes(b"# \x81\nF\xfc\xa01 # \xb5V\n")
    assert [line.text for line in read_lines(path)] == ["Fü 1"]
    path.write_bytes(b"\x81\n")
    with pytest.raises(ValueError, match=r"line 1: .*UTF-8"):
        read_lines(path)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1.5 -2\n3e1\t4", [[1.5, -2], [30, 4]]),
        ("1,5;\u22122\n;\n1,250;4", [[1.5, -2], [1.25, 4]]),
        ("sep=,\n1,2,\n3,4,", [[1, 2], [3, 4]]),
        ("1.5,2\n3.0, 4", [[1.5, 2], [3, 4]]),
        ('100,256\n"7","512"', [[100, 256], [7, 512]]),
    ],
)
def test_tables(write, text, rows):
    assert to_rows(read_lines(write(text)), 2) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,250 4", "decimals or thousands"),
        ("1 2\n1,5", "line 2: expected 2 numbers"),
        ("1 2\n#N/A 3", "line 2: #N/A is a spreadsheet's error"),
        ("1,2\n1,024,3", "line 2: expected 2 numbers"),
        ("1 nan", "expected a number"),
        ("1 1e999", "too large"),
    ],
)
def test_doubtful_numbers(write, text, message):
    with pytest.raises(ValueError, match=message):
        to_rows(read_lines(write(text)), 2)


def test_what_is_not_text(write, tmp_path):
    with pytest.raises(ValueError, match="not a text file"):
        read_text(write("\0\0\0d" * 9))
    with pytest.raises(ValueError, match="limit of 5 bytes"):
        read_text(write("123456"), max_bytes=5)
    with pytest.raises(OSError, match="folder"):
        read_text(tmp_path)
