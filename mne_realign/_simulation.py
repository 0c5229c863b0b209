"""A made-up head for demonstrations and tests, whose fields come from MNE alone."""

from functools import cached_property
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ._geometry import HEAD_CENTER, rigid, unit_vectors
from ._mne import check_option, get_ico_surface, get_trans, unlocked
from ._typing import Rng
from .realignment.arrays._destination import SYSTEMS, system_info
from .sensors._info import at_position, meg_names

_FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
_MIDDLE = np.array([0.0, 0.015, 0.045])


class SimulatedHead:
    """A head of random shape, to try the package on without any download.

    It is fsaverage, stretched and dented so that it is not the template that the
    realignment assumes. Its fields are computed by ``mne.make_forward_solution``, and
    its MRI frame is its head frame.

    Parameters
    ----------
    size : float
        The scale of the head: 1 for an adult, about 0.7 for an infant.
    conductor : "bem" | "sphere"
        A one-layer BEM, or a sphere, which is several times as quick to simulate with.
    rng : int | numpy.random.Generator | None
        The seed of the shape, and of all noise.

    Attributes
    ----------
    trans : mne.Transform
        From head to MRI.
    """

    def __init__(
        self, size: float = 1.0, *, conductor: str = "bem", rng: Rng = None
    ) -> None:
        check_option("conductor", conductor, ("bem", "sphere"))
        self.trans = mne.Transform("head", "mri")
        self._conductor, self._rng = conductor, np.random.default_rng(rng)
        self._scale = size * self._rng.uniform(0.86, 0.94, 3)
        self._waves = 20 * self._rng.standard_normal((3, 6))
        self._phases = self._rng.uniform(0, 2 * np.pi, 6)
        self._to_head = get_trans(_FSAVERAGE / "fsaverage-trans.fif", "mri", "head")[0][
            "trans"
        ]
        self._skull = self._surface("inner_skull-bem", 3)

    @cached_property
    def bem(self) -> mne.bem.ConductorModel:
        """The conductor."""
        if self._conductor == "sphere":
            return mne.make_sphere_model(_MIDDLE * self._scale, None, verbose=False)
        tris = get_ico_surface(3)["tris"]
        surface = {
            "id": FIFF.FIFFV_BEM_SURF_ID_BRAIN,
            "sigma": 0.3,
            "coord_frame": FIFF.FIFFV_COORD_MRI,
            "rr": self._skull,
            "np": len(self._skull),
            "tris": tris,
            "ntri": len(tris),
        }
        surface = mne.surface.complete_surface_info(surface, verbose=False)
        return mne.make_bem_solution([surface], verbose=False)

    def make_info(
        self,
        system: str = "neuromag",
        *,
        shift: ArrayLike = (0, 0, 0),
        turn: ArrayLike = (0, 0, 0),
        sfreq: float = 200.0,
    ) -> mne.Info:
        """Put the head in a helmet, and digitise it.

        Parameters
        ----------
        system : "neuromag" | "ctf151" | "ctf275"
            The helmet.
        shift, turn : array, shape (3,)
            How the helmet is moved from its standard position about the head: metres,
            and a rotation vector in radians.
        sfreq : float
            The sampling rate.

        Returns
        -------
        info : mne.Info
            MEG channels, head position, fiducials and head shape.
        """
        check_option("system", system, SYSTEMS)
        info = system_info(system)
        rotation = Rotation.from_rotvec(turn).as_matrix()
        motion = rigid(
            rotation, HEAD_CENTER - rotation @ HEAD_CENTER + np.asarray(shift)
        )
        info = at_position(info, motion @ info["dev_head_t"]["trans"])
        marks = mne.io.read_fiducials(
            _FSAVERAGE / "fsaverage-fiducials.fif", verbose=False
        )[0]
        lpa, nasion, rpa = (
            apply_trans(self._to_head, np.array([m["r"] for m in marks])) * self._scale
        )
        scalp = self._surface("head", 2)
        montage = mne.channels.make_dig_montage(
            nasion=nasion,
            lpa=lpa,
            rpa=rpa,
            hsp=scalp[scalp[:, 2] > 0],
            coord_frame="head",
        )
        with unlocked(info):
            info.update(
                sfreq=float(sfreq), lowpass=sfreq / 2, dig=montage.dig, line_freq=50.0
            )
        return info

    def random_dipoles(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Scatter dipoles through the brain, at least about 8 mm under the skull.

        Parameters
        ----------
        count : int
            How many.

        Returns
        -------
        pos, ori : array, shape (count, 3)
            Positions in metres, and unit orientations.
        """
        middle = _MIDDLE * self._scale
        rays = self._skull[self._skull[:, 2] > 0] - middle
        rays = rays[self._rng.integers(len(rays), size=count)]
        reach = np.linalg.norm(rays, axis=1) - 0.009
        pos = (
            middle
            + unit_vectors(rays) * (reach * self._rng.random(count) ** (1 / 3))[:, None]
        )
        return pos, unit_vectors(self._rng.standard_normal((count, 3)))

    def fields(self, info: mne.Info, pos: ArrayLike, ori: ArrayLike) -> np.ndarray:
        """Compute the fields of unit dipoles.

        Parameters
        ----------
        info : mne.Info
            The sensors.
        pos, ori : array, shape (n_dipoles, 3)
            The dipoles, in the head frame.

        Returns
        -------
        fields : array, shape (n_meg_channels, n_dipoles)
            In T or T/m per A m.
        """
        src = self._source_space(pos, ori)
        fwd = mne.make_forward_solution(
            info, self.trans, src, self.bem, eeg=False, verbose=False
        )
        if fwd["nsource"] < len(src[0]["rr"]):
            raise ValueError("Some dipoles lie outside the skull. Move them inward.")
        gain = fwd["sol"]["data"].reshape(len(meg_names(info)), -1, 3)
        return np.einsum("cvk,vk->cv", gain, src[0]["nn"])

    def make_raw(
        self,
        info: mne.Info,
        pos: ArrayLike,
        ori: ArrayLike,
        moments: np.ndarray,
        *,
        head_pos: np.ndarray | None = None,
        noise: float = 0.0,
    ) -> mne.io.BaseRaw:
        """Record dipoles, with ``mne.simulation.simulate_raw``.

        Parameters
        ----------
        info : mne.Info
            The sensors.
        pos, ori : array, shape (n_dipoles, 3)
            The dipoles, in the head frame.
        moments : array, shape (n_dipoles, n_times)
            Their time courses, in A m.
        head_pos : array, shape (n_positions, 10) | None
            The head's movement, with times from zero.
        noise : float
            White sensor noise, as a multiple of 20 fT and 5 fT/cm.

        Returns
        -------
        raw : mne.io.Raw
            The recording.
        """
        src = self._source_space(pos, ori)
        stc = mne.VolSourceEstimate(moments, [src[0]["vertno"]], 0, 1 / info["sfreq"])
        raw = mne.simulation.simulate_raw(
            info,
            stc,
            self.trans,
            src,
            self.bem,
            head_pos=head_pos,
            mindist=0,
            verbose=False,
        )
        levels = noise * np.sqrt(mne.make_ad_hoc_cov(info, verbose=False).data)[:, None]
        return raw.apply_function(
            lambda data: data + levels * self._rng.standard_normal(data.shape),
            picks="meg",
            channel_wise=False,
            verbose=False,
        )

    def _source_space(self, pos: ArrayLike, ori: ArrayLike) -> mne.SourceSpaces:
        points = {"rr": np.array(pos, float), "nn": unit_vectors(np.array(ori, float))}
        return mne.setup_volume_source_space(pos=points, verbose=False)

    def _surface(self, name: str, grade: int) -> np.ndarray:
        """Resample one of fsaverage's surfaces, and deform it."""
        surface = mne.read_bem_surfaces(
            _FSAVERAGE / f"fsaverage-{name}.fif", verbose=False
        )
        offsets = apply_trans(self._to_head, surface[0]["rr"]) - _MIDDLE
        directions = get_ico_surface(grade)["rr"]
        nearest = KDTree(unit_vectors(offsets)).query(directions, 4)[1]
        radii = np.linalg.norm(offsets, axis=1)[nearest].mean(axis=1)
        radii += 0.0012 * np.sin(0.08 * directions @ self._waves + self._phases).sum(
            axis=1
        )
        return (_MIDDLE + directions * radii[:, np.newaxis]) * self._scale
