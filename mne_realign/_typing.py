"""Names for the kinds of argument that many functions take."""

import os
from collections.abc import Sequence
from typing import Literal, TypeAlias, TypeVar

import mne
import numpy as np

Instance: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked
"""Data with an Info, which MNE calls ``inst``. It also works in ``isinstance``."""

Realignable = TypeVar(
    "Realignable",
    mne.io.BaseRaw,
    mne.BaseEpochs,
    mne.Evoked,
    mne.Covariance,
    mne.Forward,
)
"""What an operator takes, and gives back in the same type."""

TransformLike: TypeAlias = mne.Transform | str | os.PathLike[str]
"""A transform between head and MRI, or its file."""

CovarianceLike: TypeAlias = mne.Covariance | Instance | str | os.PathLike[str]
"""A covariance, a recording to compute it from, or the file of either."""

Picks: TypeAlias = str | Sequence[str] | Sequence[int] | np.ndarray | slice | None
OnMismatch: TypeAlias = Literal["raise", "warn", "ignore"]
Rng: TypeAlias = int | np.random.Generator | None
Verbose: TypeAlias = bool | str | int | None
