"""Make SAM's atlas and hull from a FreeSurfer subject."""

from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from nibabel import freesurfer, gifti
from scipy.spatial import ConvexHull

from ..._geometry import unit_vectors
from ..._mne import check_option
from ..._typing import TransformLike
from ...forward._mesh import Mesh
from ...io._files import PathLike, atomic_write, check_output, together, write_text
from ...io._recording import get_info, mri_to_head
from .._freesurfer import SURFACES, read_hemisphere, read_inner_skull, subject_folder
from ._files import HULL_GROWTH, ctf_to_head, format_table

_HEMISPHERES = {"rh": "CortexRight", "lh": "CortexLeft"}  # in SAM's order
_N_HULL_VERTICES = 2562


def make_sam_atlas(
    subject: str,
    trans: TransformLike,
    info: mne.Info | PathLike,
    folder: PathLike,
    *,
    subjects_dir: PathLike | None = None,
    surface: str = "pial",
    name: str = "atlas.txt",
    overwrite: bool = False,
) -> tuple[Path, Path]:
    """Write SAM's atlas of cortical normals and ``hull.shape``, in the CTF head frame.

    The atlas holds the vertices of ``?h.cortex.label``, or all of them if there is no
    such file. The hull is the convex envelope of the atlas and, if the subject has one,
    of the inner skull less the 5 mm that SAM adds to a hull.

    Parameters
    ----------
    subject : str
        The FreeSurfer subject.
    trans : Transform | path-like
        The transform between head and MRI.
    info : mne.Info | path-like
        A recording, whose ``ctf_head_t`` or fiducials give the CTF head frame.
    folder : path-like
        Where to write, such as ``mri/ABCD``. It is made if need be.
    subjects_dir : path-like | None
        Where to find the subject, by default ``SUBJECTS_DIR``.
    surface : "pial" | "smoothwm" | "white"
        The surface of the atlas.
    name : str
        The name of the atlas. It is GIFTI if this ends in ``.gii``, and else text, with
        parcels from ``?h.aparc.annot`` if that exists.
    overwrite : bool
        Whether to replace existing files.

    Returns
    -------
    atlas, hull : pathlib.Path
        The files.
    """
    check_option("surface", surface, SURFACES)
    if Path(name).name != name or name == "hull.shape":
        raise ValueError(f"name must be a file's name, and not the hull's; got {name}.")
    info = get_info(info)
    home = subject_folder(subject, subjects_dir)
    to_ctf = np.linalg.solve(ctf_to_head(info), mri_to_head(trans, "The subject"))
    halves = {hemi: read_hemisphere(home, hemi, surface) for hemi in _HEMISPHERES}
    hull = _hull(home, np.vstack([half["rr"] for half in halves.values()]))
    for half in halves.values():
        half.update(
            rr=apply_trans(to_ctf, half["rr"]), nn=half["nn"] @ to_ctf[:3, :3].T
        )
    if name.lower().endswith(".gii"):
        content = _as_gifti(halves, subject, surface)
    else:
        content = "".join(_as_text(home, *item) for item in halves.items()).encode()

    folder = Path(folder).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    atlas_path = check_output(folder / name, overwrite)
    hull_path = check_output(folder / "hull.shape", overwrite)
    shape = _as_shape(Mesh(apply_trans(to_ctf, hull.rr), hull.tris))
    with together():
        with atomic_write(atlas_path, overwrite=overwrite) as scratch:
            scratch.write_bytes(content)
        write_text(hull_path, shape, overwrite=overwrite)
    return atlas_path, hull_path


def _hull(home: Path, points: np.ndarray) -> Mesh:
    """Return a convex surface around the cortex, and the skull less SAM's gap."""
    skull = read_inner_skull(home)
    if skull is not None:
        outward = unit_vectors(skull["rr"] - skull["rr"].mean(axis=0))
        points = np.vstack([points, skull["rr"] - HULL_GROWTH * outward])
    envelope = ConvexHull(points)
    center = (envelope.min_bound + envelope.max_bound) / 2
    directions, tris = Mesh.unit_sphere(_N_HULL_VERTICES)
    faces, offsets = envelope.equations[:, :3], envelope.equations[:, 3]
    nearness = (directions @ faces.T / -(faces @ center + offsets)).max(axis=1)
    return Mesh(center + directions / nearness[:, np.newaxis], tris)


def _as_shape(hull: Mesh) -> str:
    parts = [(np.hstack([hull.rr, hull.normals()]), "%.6f"), (hull.tris, "%d")]
    return "".join(
        f"{len(rows)}\n{format_table(rows, layout)}" for rows, layout in parts
    )


def _as_text(home: Path, hemi: str, half: dict[str, np.ndarray]) -> str:
    path, codes = home / "label" / f"{hemi}.aparc.annot", np.ones(len(half["rr"]))
    if path.exists():
        parcels = freesurfer.read_annot(path)[0]
        if len(parcels) <= half["vertno"].max():
            raise ValueError(f"{path} has fewer vertices than the surface.")
        codes = np.maximum(parcels[half["vertno"]], 0)
    rows = np.column_stack([half["rr"], half["nn"], codes if hemi == "lh" else -codes])
    return format_table(rows, 6 * "%.6f " + "%d")


def _as_gifti(halves: dict[str, dict], subject: str, surface: str) -> bytes:
    centroid = np.vstack([half["rr"] for half in halves.values()]).mean(axis=0)
    meta = gifti.GiftiMetaData(
        centroid=" ".join(f"{value:.6f}" for value in centroid),
        SubjectID=subject,
        SurfaceID=surface,
        atlascmd="mne_realign make_sam_atlas",
    )
    contents = (
        ("vertno", "node index", np.int32),
        ("rr", "pointset", np.float32),
        ("nn", "vector", np.float32),
    )
    arrays = [
        gifti.GiftiDataArray(
            half[key].astype(dtype),
            intent,
            meta={"AnatomicalStructurePrimary": _HEMISPHERES[hemi]},
        )
        for hemi, half in halves.items()
        for key, intent, dtype in contents
    ]
    return gifti.GiftiImage(meta=meta, darrays=arrays).to_bytes()
