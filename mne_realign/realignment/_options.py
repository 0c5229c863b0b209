"""The options of every function and command that builds an operator."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, Literal, TypeAlias

from .._options import Flag, OptionSet, option

if TYPE_CHECKING:
    from .._typing import CovarianceLike, Picks, TransformLike
    from ..forward._convert import HeadModelLike, HeadShapeLike
    from .arrays.heads._frame import HeadFrame, MatchHeads

Method: TypeAlias = Literal["regularized", "knosche"]
Reg: TypeAlias = float | Literal["auto"]

_LEAST_GAIN = 0.5  # below it, the share of the residual that keeps the rank is too much
_METHODS = ("regularized", "knosche")
_REGULARIZED_ONLY = ("reg", "noise_cov", "max_noise_gain", "denoise", "data_cov")


@dataclass(frozen=True, kw_only=True)
class Options(OptionSet):
    """How the operator is built."""

    main = ("denoise", "auto_bads", "match_heads")

    denoise: bool = option(
        False,
        "bool",
        "Whether to learn the brain's activity and the noise from the data, and keep "
        "only the brain's field. It lowers the rank; see :doc:`/noise`.",
        Flag("remove noise too, as learnt from the data", "switch"),
    )
    auto_bads: bool = option(
        False,
        "bool",
        "Whether to rebuild channels that are noisy or flat, as if they were marked as "
        "bad. One that a source in the head could explain is only named, as all are by "
        "default.",
        Flag("rebuild noisy and flat channels", "switch"),
    )
    match_heads: MatchHeads | HeadFrame = option(  # a list passes on each one's frame
        "auto",
        '"auto" | bool | list of Transform | list of path-like',
        "Whether to bring sessions that were digitised apart into one head frame, by "
        'their points on the scalp. ``"auto"`` does so where they show one head. Or '
        "a transform for each recording, to one MRI or template. See :doc:`/sessions`.",
    )
    max_noise_gain: float | None = option(
        None,
        "float | None",
        "The largest factor on the sensors' own noise, for each channel type. More "
        "buys a more exact field. The default is 1.25 for a move of up to 12 mm, "
        "and 2 for a far one or another array. ``denoise`` has none, as it weighs what "
        "it finds.",
        Flag("the largest factor on sensor noise (1.25 to 2)", "number", "FACTOR"),
    )
    data_cov: CovarianceLike | None = option(
        None,
        "Covariance | Raw | Epochs | Evoked | path-like | None",
        "What ``denoise`` learns from, in place of the data themselves.",
        Flag("what --denoise learns from: a -cov.fif or a recording", "file"),
    )
    noise_cov: CovarianceLike | None = option(
        None,
        "Covariance | Raw | path-like | None",
        "An empty room or its covariance. Its loud channels and patterns are kept from "
        "spreading, and ``denoise`` removes them.",
        Flag("an empty room: a recording or a -cov.fif", "file"),
    )
    picks: Picks = option(
        None,
        "str | array-like | slice | None",
        "The channels to fit, by default all MEG channels. Bad and reference channels "
        "are never fitted. The output has all the destination's channels regardless.",
    )
    trust_position: bool = option(
        False,
        "bool",
        "Whether to accept a head position that looks like a reader's placeholder.",
        Flag("accept a head position that looks unmeasured", "switch"),
    )
    method: Method = option(
        "regularized",
        '"regularized" | "knosche"',
        "The second gives the numbers of FieldTrip's ``ft_megrealign``. See "
        ":doc:`/method`.",
        Flag("knosche is ft_megrealign's", choices=_METHODS),
    )
    bem: HeadModelLike | None = option(
        None,
        "ConductorModel | SingleSphere | LocalSpheres | SingleShell | path-like | None",
        'The head model. By default a template skull, or for ``"knosche"`` a sphere, '
        "is fitted to the head shape.",
        Flag(
            "a BEM solution, or FieldTrip's head model",
            "file",
            aliases=("--headmodel",),
        ),
    )
    trans: TransformLike | None = option(
        None,
        "Transform | path-like | None",
        "Between head and MRI, for a BEM or a head shape in the MRI frame.",
        Flag("the head-to-MRI transform, for a BEM", "file"),
    )
    headshape: HeadShapeLike | None = option(
        None,
        "path-like | mesh | array, shape (n_points, 3) | None",
        "A surface to put the dipoles under, in place of the head model's: a FIF, "
        "FreeSurfer, MAT, digitiser, text or mesh file; an MNE or FieldTrip surface; "
        "pyvista's PolyData; ``(points, triangles)``; or points. An unstated unit is "
        "inferred.",
        Flag("a surface or digitised points to put the dipoles under", "file"),
    )
    inward_shift: float | None = option(
        None,
        "float | None",
        "The depth of the dipoles, in metres: by default 0.01 under a shell or BEM, "
        "and 0.025 under a sphere or head shape.",
        Flag("the depth of the dipoles", "mm", aliases=("--inwardshift",)),
    )
    n_dipoles: int = option(
        642,
        "int",
        'The number of dipole positions, from 12 to 50,000. ``"knosche"`` with the '
        "default takes a coarser surface as it is, as FieldTrip does.",
        Flag("the number of dipoles (642)", "integer", "N", aliases=("--spheremesh",)),
    )
    prune_ratio: float = option(
        1e-3,
        "float",
        'For ``"knosche"``: the smallest singular value kept, relative to the largest.',
        Flag("knosche's cut-off (1e-3)", "number", "RATIO", aliases=("--pruneratio",)),
    )
    reg: Reg = option(
        "auto",
        'float | "auto"',
        'For ``"regularized"``: noise power over brain power. ``"auto"`` finds the '
        "least error that ``max_noise_gain`` allows.",
        Flag("the regularisation (by default, from the noise gain)", "number"),
    )

    def __post_init__(self) -> None:
        if self.method not in _METHODS:
            raise ValueError(
                f"method must be {' or '.join(map(repr, _METHODS))}, got "
                f"{self.method!r}."
            )
        given = self.changed()
        unused = [name for name in _REGULARIZED_ONLY if name in given]
        if self.method == "knosche" and unused:
            raise ValueError(
                f"method='knosche' takes prune_ratio, not {' or '.join(unused)}."
            )
        if self.reg != "auto" and (isinstance(self.reg, str) or not 0 < self.reg < inf):
            raise ValueError(
                f"reg must be 'auto' or a positive number, got {self.reg!r}."
            )
        if "reg" in given and (self.denoise or self.max_noise_gain is not None):
            other = "denoise=True" if self.denoise else "max_noise_gain="
            raise ValueError(f"{other} chooses the regularisation. Leave out reg=.")
        if self.max_noise_gain is not None and not self.max_noise_gain >= _LEAST_GAIN:
            raise ValueError(
                f"max_noise_gain= must be {_LEAST_GAIN} or more, got "
                f"{self.max_noise_gain}. To remove noise, pass denoise=True."
            )
        if self.trans is not None and self.bem is None and self.headshape is None:
            raise ValueError(
                "trans= places a head model or a head shape, so alone it would be "
                "ignored. Give bem= or headshape= too, or leave it out."
            )
        if self.data_cov is not None and not self.denoise:
            raise ValueError(
                "data_cov= is what denoise=True learns from. Give that too."
            )
        if self.method == "regularized" and "prune_ratio" in given:
            raise ValueError(
                "prune_ratio needs method='knosche'; the default takes reg."
            )
