"""SAM's parameter files: keywords, includes, precedence and path patterns."""

import os
import re
from collections import deque
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import NamedTuple

from ...io._text import Line, read_lines, uses_decimal_comma

MAX_FILES, MAX_BYTES = 100, 2**20

# What coregistration reads, and how many values each keyword takes at most.
KEYWORDS = {
    "AtlasName": 1,
    "CovBand": 2,
    "Damping": 1,
    "DataSet": 1,
    "DeltaRotate": 1,
    "DeltaTranslate": 1,
    "EndDisplacement": 1,
    "FilterType": 1,
    "HullName": 1,
    "Hz": 1,
    "InitDisplacement": 1,
    "LineSteps": 1,
    "MaxAngle": 1,
    "MaxDot": 1,
    "MinSNR": 1,
    "MinSpan": 1,
    "MinZ": 1,
    "Model": 4,
    "MRIDirectory": 1,
    "MRIPattern": 1,
    "Mu": 2,
    "Notch": 0,
    "NumVerts": 1,
    "Offset": 3,
    "Order": 1,
    "Pinv": 1,
    "PrefixLength": 1,
    "ShowPasses": 0,
    "SurfaceType": 1,
    "Verbose": 0,
    "XformName": 1,
}
# One file serves all of SAM's programs.
_OF_OTHER_PROGRAMS = """
    Absolute Baseline CovType DataSegment Extent ImageBand ImageDirectory ImageFormat
    ImageMetric ImageStep Marker NoiseBand Normalize NumMarkers OrientBand SegFile
    SignSegment SmoothBand TargetName TimeStep Transform XBounds YBounds ZBounds
""".split()  # noqa: SIM905
_NUMBERED_MARKER = re.compile(r"marker\d+", re.IGNORECASE)
_ENVIRONMENT = {"ds": "DataSet", "mridir": "MRIDirectory"}
_RC_FILES = (".samrc", ".coregrc", "~/.samrc", "~/.coregrc")


class Setting(NamedTuple):
    """A keyword's values, and the line that set them if a file did."""

    keyword: str
    words: Sequence[str]
    line: Line | None = None

    def error(self, message: str) -> ValueError:
        """Make an error that points to this setting."""
        message = f"{self.keyword} {message}"
        return self.line.error(message) if self.line else ValueError(message)


class Parameters:
    """The settings of one run. The first value given for a keyword wins."""

    def __init__(self, given: Iterable[Setting], fname: str | None) -> None:
        self.settings = {setting.keyword: setting for setting in given}
        self.notes: list[str] = []  # to warn of
        for variable, keyword in _ENVIRONMENT.items():
            if os.environ.get(variable):
                self._set(Setting(keyword, [os.environ[variable]]))
        self._seen: set[Path] = set()
        fname = fname or os.environ.get("param")  # noqa: SIM112
        if fname:
            self._read_with_includes(_find(fname))
        for name in _RC_FILES:
            if Path(name).expanduser().is_file():
                self._read_with_includes(Path(name).expanduser())

    def __contains__(self, keyword: str) -> bool:
        return keyword in self.settings

    def text(self, keyword: str, default: str = "") -> str:
        """Return a keyword's first value."""
        return self.settings[keyword].words[0] if keyword in self else default

    def numbers(
        self, keyword: str, count: int, words: Sequence[str] | None = None
    ) -> list[float]:
        """Read a keyword's values, or some of its words, as numbers."""
        setting = self.settings[keyword]
        words = list(setting.words if words is None else words)
        if len(words) != count:
            raise setting.error(
                f"needs {count} number{'s' * (count > 1)}, but has {len(words)}."
            )
        line = setting.line or Line(Path(f"--{keyword}"), 1, "")
        comma = uses_decimal_comma(words)
        return [line.to_float(word, decimal_comma=comma) for word in words]

    def number(
        self, keyword: str, low: float, high: float, whole: bool = False
    ) -> float:
        """Read a keyword's one number, which must lie in a range."""
        (value,) = self.numbers(keyword, 1)
        if not low <= value <= high or (whole and value != int(value)):
            kind = "a whole number " * whole
            raise self.settings[keyword].error(
                f"must be {kind}from {low:g} to {high:g}; got {value:g}."
            )
        return int(value) if whole else value

    def dataset(self) -> Path:
        """Return the path of the dataset."""
        if "DataSet" not in self:
            raise ValueError("Name the dataset with -r.")
        name = self.text("DataSet").rstrip("/")
        return Path(name if name.endswith(".ds") else f"{name}.ds").expanduser()

    def mri_file(self, name: str) -> Path:
        """Return where MRIPattern puts an atlas or a hull."""
        dataset = self.dataset()
        parts = [*dataset.stem.split("_", 3), "", "", ""]
        values = dict(zip("HSDR", parts, strict=False)) | {
            "M": self.text("MRIDirectory", "mri"),
            "P": self._prefix(dataset.name),
            "d": str(dataset),
            "s": name,
            "%": "%",
        }
        own = "%" in name or name.startswith(("/", "~"))
        pattern = name if own else self.text("MRIPattern", "%M/%P/%s")

        def expand(match: re.Match) -> str:
            if match[1] not in values:
                raise ValueError(
                    f"The path {pattern} has the unknown field {match[0]}. Use "
                    "%M, %P, %d, %s, %H, %S, %D or %R."
                )
            return values[match[1]]

        return Path(re.sub("%(.?)", expand, pattern)).expanduser()

    def _prefix(self, name: str) -> str:
        rule = self.text("PrefixLength", "_")
        if rule.isdecimal():
            return name[: int(rule)]
        if len(rule) != 1:
            raise self.settings["PrefixLength"].error(
                f"must be a count or one character; got {rule!r}."
            )
        return name.partition(rule if rule in name else ".")[0]

    def _read_with_includes(self, first: Path) -> None:
        queue = deque([first.resolve()])
        includes: dict[Path, list[Path]] = {}
        while queue:
            path = queue.popleft()
            if path in self._seen:
                continue
            self._seen.add(path)
            if len(self._seen) > MAX_FILES:
                raise ValueError(f"{first} includes more than {MAX_FILES} files.")
            includes[path] = self._read(path)
            queue.extend(includes[path])
        try:
            TopologicalSorter(includes).prepare()
        except CycleError as error:
            loop = " -> ".join(path.name for path in reversed(error.args[1]))
            raise ValueError(
                f"The parameter files include each other in a loop: {loop}. Remove one "
                "%include."
            ) from None

    def _read(self, path: Path) -> list[Path]:
        """Take a file's settings, and return the files that it includes."""
        includes = []
        for line in read_lines(path, max_bytes=MAX_BYTES):
            word, *words = line.text.split()
            if word.lower() != "%include":
                keyword = _keyword(word, line)
                if keyword in KEYWORDS:
                    self._set(Setting(keyword, words, line))
            elif words:
                includes.append(_find(words[0], line).resolve())
            else:
                raise line.error("%include needs the name of a file.")
        return includes

    def _set(self, setting: Setting) -> None:
        most = KEYWORDS[setting.keyword]
        if most and not setting.words:
            raise setting.error("needs a value.")
        if len(setting.words) > most:
            surplus = " ".join(setting.words[most:])[:40]
            self.notes.append(str(setting.error(f"has surplus values: {surplus}")))
        self.settings.setdefault(
            setting.keyword, setting._replace(words=setting.words[:most])
        )


def _find(name: str, line: Line | None = None) -> Path:
    for path in (Path(name).expanduser(), Path(f"{name}.param").expanduser()):
        if path.is_file():
            return path
    message = f"There is no parameter file {name} or {name}.param."
    raise line.error(message) if line else FileNotFoundError(message)


def _keyword(word: str, line: Line) -> str:
    """Return the keyword that a word spells, or begins."""
    known = {name.lower(): name for name in [*KEYWORDS, *_OF_OTHER_PROGRAMS]}
    if _NUMBERED_MARKER.fullmatch(word):
        return "Marker"
    if word.lower() in known:
        return known[word.lower()]
    matches = [name for key, name in known.items() if key.startswith(word.lower())]
    if len(matches) > 1:
        raise line.error(f"{word} may mean {' or '.join(matches)}. Write more of it.")
    if not matches:
        near = get_close_matches(word.lower()[:40], known, 1)
        hint = f"Did you mean {known[near[0]]}?" if near else "Remove it, or add a #."
        raise line.error(f"{word[:40]!r} is not a keyword. {hint}")
    return matches[0]
