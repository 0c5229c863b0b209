"""Write source spaces with their patches, and the patches as w files and labels."""

from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.sparse import triu

from ....io._files import PathLike, atomic_write
from ....io._recording import any_file_name
from ....io.fif._copier import Edits, copy_fif
from ....io.fif._reader import FifFile
from ....io.fif._tags import NewTag, float_tag
from .._output_files import encode_w, w_names, write_family
from .._sparse_tag import sparse_tag
from ._add_patch_info import patch_areas

# What MNE-C's w files hold at the sources, in place of the area.
_SOURCE_MARK = 150.0


def write_source_spaces(
    source: PathLike,
    target: PathLike,
    src: mne.SourceSpaces,
    *,
    distances: bool,
    overwrite: bool,
) -> None:
    """Copy the file that ``src`` came from, with the new patches and distances.

    Of a forward or inverse file, a target named like a source space gets those alone.
    """
    with FifFile(source) as fif:
        operators = fif.root.find(
            FIFF.FIFFB_MNE_FORWARD_SOLUTION, FIFF.FIFFB_MNE_INVERSE_SOLUTION
        )
        in_place = Path(target).exists() and fif.path.samefile(target)
        if operators and not in_place and "src.fif" in Path(target).name:
            with atomic_write(target, overwrite=overwrite) as scratch, any_file_name():
                src.save(scratch)
            return
        edits = Edits(fif)
        blocks = fif.root.find(FIFF.FIFFB_MNE_SOURCE_SPACE)
        for block, space in zip(blocks, src, strict=True):
            if space["type"] == "surf":
                tags = _tags(space, distances)
                for old in block.tags_of(*(tag.kind for tag in tags)):
                    edits.drop(old)
                edits.append(block, tags)
        copy_fif(edits, target, overwrite=overwrite)


def hemispheres(src: mne.SourceSpaces) -> dict[str, dict]:
    """Return the two cortical surfaces by name."""
    surfaces = [space for space in src if space["type"] == "surf"]
    if len(surfaces) != 2:
        raise ValueError("w files and labels need source spaces of two hemispheres.")
    return dict(zip(("lh", "rh"), surfaces, strict=True))


def write_areas(stem: PathLike, src: mne.SourceSpaces, *, overwrite: bool) -> None:
    """Give each vertex the area of its patch in mm², and mark the sources."""
    (folder, names), contents = w_names(stem), {}
    for name, space in zip(names, hemispheres(src).values(), strict=True):
        areas = 1e6 * patch_areas(space)[space["vertno"].searchsorted(space["nearest"])]
        areas[space["vertno"]] = _SOURCE_MARK
        contents[name] = encode_w(np.arange(len(areas)), areas)
    write_family(folder, contents, overwrite=overwrite)


def patch_labels(src: mne.SourceSpaces) -> list[mne.Label]:
    """Make a label of each patch, named after its source's vertex."""
    return [
        mne.Label(
            members, space["rr"][members], hemi=hemi, comment=f"patch-{vertex:06d}"
        )
        for hemi, space in hemispheres(src).items()
        for vertex, members in zip(space["vertno"], space["pinfo"], strict=True)
    ]


def _tags(space: dict, distances: bool) -> list[NewTag]:
    nearest = space["nearest"].astype(">i4").tobytes()
    how_far = space["nearest_dist"].astype(">f4").tobytes()
    tags = [
        NewTag(FIFF.FIFF_MNE_SOURCE_SPACE_NEAREST, FIFF.FIFFT_INT, nearest),
        NewTag(FIFF.FIFF_MNE_SOURCE_SPACE_NEAREST_DIST, FIFF.FIFFT_FLOAT, how_far),
    ]
    if distances:
        tags += [
            sparse_tag(FIFF.FIFF_MNE_SOURCE_SPACE_DIST, triu(space["dist"])),
            float_tag(FIFF.FIFF_MNE_SOURCE_SPACE_DIST_LIMIT, *space["dist_limit"]),
        ]
    return tags
