"""Turn a parcellation into labels."""

import os
from pathlib import Path

import mne
import numpy as np
from nibabel.freesurfer import read_annot

from ..._typing import Verbose
from ...io._files import PathLike


@mne.verbose
def annot2labels(
    subject: str | None = None,
    parc: str = "aparc",
    *,
    subjects_dir: PathLike | None = None,
    verbose: Verbose = None,
) -> list[mne.Label]:
    """Read the regions of a parcellation as labels, without any surface file.

    Parameters
    ----------
    subject : str | None
        The FreeSurfer subject. None takes the ``SUBJECT`` environment variable.
    parc : str
        The parcellation, read from ``label/lh.<parc>.annot`` and its ``rh`` twin.
    subjects_dir : path-like | None
        The folder of subjects. None takes MNE's ``SUBJECTS_DIR`` setting.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    labels : list of mne.Label
        The regions that have vertices, sorted by name. Their positions are zero;
        :func:`mne.read_labels_from_annot` fills them in from a surface.
    """
    subject = subject or os.environ.get("SUBJECT")
    if not subject:
        raise ValueError("No subject is named. Give one as subject=, or set SUBJECT.")
    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if not subjects_dir:
        raise ValueError(
            "The folder of subjects is unknown. Give it (subjects_dir, "
            "--subjects-dir), or set SUBJECTS_DIR."
        )
    folder = Path(subjects_dir).expanduser() / subject / "label"
    labels = [
        label
        for hemi in ("lh", "rh")
        for label in _read_regions(folder / f"{hemi}.{parc}.annot", hemi, subject)
    ]
    if not labels:
        raise ValueError(f"No region of {parc} has any vertex. Choose another.")
    return sorted(labels, key=lambda label: label.name)


def _read_regions(path: Path, hemi: str, subject: str) -> list[mne.Label]:
    if not path.is_file():
        others = sorted(p.stem[3:] for p in path.parent.glob(f"{hemi}.*.annot"))
        hint = f"Choose from {', '.join(others)}." if others else "Check the subject."
        raise FileNotFoundError(f"{path} does not exist. {hint}")
    try:
        with np.errstate(over="raise"):
            codes, table, names = read_annot(path, orig_ids=True)
    except OSError:
        raise
    except Exception as error:  # nibabel raises the base class, too
        raise ValueError(
            f"{path} is damaged, or is no annotation with a colour table ({error})."
        ) from error
    if len(table) != len(names):  # nibabel pads unused numbers, but only in the table
        used = table.any(axis=1)
        used[0] |= used.sum() < len(names)
        table = table[used]
    labels = []
    for name, row in zip(names, table, strict=True):
        vertices = np.flatnonzero(codes == row[4])
        region = name.decode(errors="replace")
        if len(vertices):
            labels.append(
                mne.Label(
                    vertices,
                    hemi=hemi,
                    comment=region,
                    name=f"{region}-{hemi}",
                    subject=subject,
                    color=tuple(np.clip(row[:3] / 255, 0, 1)),
                )
            )
    return labels
