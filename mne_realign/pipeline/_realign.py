"""Realign one recording or several, in one call."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import mne
from mne.utils import logger

from .._mne import unlocked, validate_type
from ..movement._fiducial_channels import has_fiducial_channels, positions_from_epochs
from ..movement._head_pos import Trajectory, load_head_pos
from ..movement._operator import make_moving_realignment
from ..realignment._arrays import INSTANCES, as_array
from ..realignment._destination import resolve_destination
from ..realignment._make import make_realignment
from ..realignment._mean import average_arrays, good_seconds, mean_position
from ..realignment._projectors import common_projs
from ..sensors._grad import Grad
from ..sensors._info import at_position, meg_names


@mne.verbose
def realign(
    inst: Any,
    destination: Any,
    *,
    head_pos: Any = None,
    source: Any = None,
    verbose: Any = None,
    **options: Any,
) -> Any:
    """Return MEG data as they would be at another head position or sensor array.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked | Covariance | list
        The data, which are not modified. A Raw that is not loaded stays so, and is
        realigned as it is read or saved. The members of a list come back ready to
        concatenate, with the same projectors and bad channels.
    destination : object
        As in :func:`make_realignment`, or ``"mean"``: the mean position of the list, or
        of ``head_pos``, weighted by good recording time.
    head_pos : array | path-like | "chpi" | "ctf" | list | None
        The head's positions over time, as in :func:`make_moving_realignment`. For a
        list of recordings, a list.
    source : Info | Raw | Epochs | Evoked | Grad | None
        The sensors, where ``inst`` does not describe them: the run that an empty room
        or a covariance belongs to, or a Grad with a montage.
    verbose : bool | str | int | None
        MNE's logging level.
    **options : dict
        The options of :func:`make_realignment` and :func:`make_moving_realignment`.

    Returns
    -------
    inst : Raw | Epochs | Evoked | Covariance | list
        New objects, with the destination's MEG channels and all other channels
        unchanged.

    Examples
    --------
    >>> raw = mne.concatenate_raws(realign([run1, run2], "mean"))  # doctest: +SKIP
    """
    if not isinstance(inst, list | tuple):
        validate_type(inst, (*INSTANCES, mne.Covariance), "inst")
        return make_operator(inst, destination, head_pos, source, options).apply(inst)
    if source is not None:
        raise ValueError("source describes one recording, so it cannot go with a list.")
    entries = per_recording(head_pos, len(inst))
    positions = list(map(load_head_pos, entries, inst))
    destination = shared_destination(list(map(Survey.of, inst, positions)), destination)
    outs = [
        realign(one, destination, head_pos=pos, **options)
        for one, pos in zip(inst, positions, strict=True)
    ]
    _harmonise(outs)
    return outs


def make_operator(
    inst: Any, destination: Any, head_pos: Any, source: Any, options: dict[str, Any]
) -> Any:
    """Build the still or moving operator that the arguments of ``realign`` call for."""
    if isinstance(inst, mne.Covariance):
        if source is None:
            raise ValueError(
                "A covariance has no sensor geometry. Give its recording as source."
            )
        inst = source
    if head_pos is None and isinstance(source, Grad) and has_fiducial_channels(inst):
        head_pos = positions_from_epochs(inst, source)
    if head_pos is not None:
        return make_moving_realignment(
            inst, destination, head_pos, source=source, **options
        )
    if unused := sorted(options.keys() & {"interp", "max_distance"}):
        raise ValueError(
            f"{' and '.join(unused)} only matter(s) with head_pos. Give that too."
        )
    return make_realignment(inst if source is None else source, destination, **options)


def per_recording(head_pos: Any, count: int) -> list[Any]:
    """Return one ``head_pos`` for each recording."""
    if head_pos is None or (isinstance(head_pos, str) and head_pos in ("chpi", "ctf")):
        return [head_pos] * count
    if not isinstance(head_pos, list | tuple) or len(head_pos) != count:
        raise ValueError(
            f"head_pos must list one entry for each of the {count} recordings."
        )
    return list(head_pos)


class Survey(NamedTuple):
    """What a run contributes to a destination that it shares with others."""

    info: mne.Info  # at the run's mean position
    seconds: float | None

    @classmethod
    def of(cls, inst: Any, head_pos: Any) -> Self:
        """Summarise a run, and check that it can be realigned."""
        validate_type(inst, INSTANCES, "each recording")
        info, seconds = inst.info, good_seconds(inst)
        if head_pos is not None:
            trajectory = Trajectory.of(inst, head_pos)
            weights = trajectory.good_seconds(inst, "hann")
            seconds = weights.sum()
            info = at_position(
                info, mean_position(trajectory.positions, weights + 1e-12)
            )
        as_array(info)
        return cls(info, seconds)


def shared_destination(surveys: Sequence[Survey], destination: Any) -> mne.Info | Grad:
    """Resolve a destination once, with only those projectors that all the runs have."""
    if not surveys:
        raise ValueError("The list of recordings is empty.")
    arrays = [as_array(survey.info) for survey in surveys]
    if isinstance(destination, str) and destination == "mean":
        grad = average_arrays(arrays, [survey.seconds for survey in surveys])
    else:
        grad = resolve_destination(destination, max(arrays, key=lambda g: len(g.label)))
    if grad.info is None or set(grad.label) - set(grad.info["ch_names"]):
        return grad
    info = grad.info.copy()
    projs = [info["projs"], *(survey.info["projs"] for survey in surveys)]
    with unlocked(info):
        info["projs"] = common_projs(projs, meg_names(info))
    return info


def _harmonise(outs: list[Any]) -> None:
    """Remove the last differences that would stop MNE from joining the runs."""
    bads = list(dict.fromkeys(name for out in outs for name in out.info["bads"]))
    if any(set(out.info["bads"]) != set(bads) for out in outs):
        logger.info(f"Marking {', '.join(bads)} as bad in every recording")
    for out in outs:
        out.info["bads"] += [
            n for n in bads if n in out.ch_names and n not in out.info["bads"]
        ]
        if out.ch_names != outs[0].ch_names and set(out.ch_names) == set(
            outs[0].ch_names
        ):
            out.reorder_channels(outs[0].ch_names)
