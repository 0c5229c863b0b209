"""Find the common head frame of several recordings, and say what was done."""

import os
from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import logger

from ...._geometry import angle_degrees, check_rigid
from ...._mne import warn
from ...._typing import TransformLike
from ....io._recording import mri_to_head
from ._fit import brain_distance
from ._frame import MAX_ERROR, HeadFrame, MatchHeads
from ._people import Person, Session, find_people

_NO_CHANGE = 1e-6  # metres; FIF's single precision is well within it
_FAR_FIDUCIALS = 0.02  # two people's are nearer than this, once their brains line up


def common_frames(
    infos: Sequence[mne.Info], match_heads: MatchHeads, *, one_person: bool = False
) -> list[HeadFrame]:
    """Bring each recording into the frame of its person's first, and report it."""
    sessions = [
        Session(info, f"recording {count}", one_person)
        for count, info in enumerate(infos, 1)
    ]
    frames = find_frames(sessions, match_heads)
    report_frames(sessions, frames)
    return frames


def find_frames(sessions: list[Session], match_heads: MatchHeads) -> list[HeadFrame]:
    """Return the change from each session's frame into that of its person's first."""
    if isinstance(match_heads, list | tuple):
        return _given_frames(sessions, match_heads)
    check_choice(match_heads)
    frames = dict.fromkeys(sessions, HeadFrame())
    if match_heads is False or len(sessions) < 2:
        return list(frames.values())
    insist = match_heads is True
    digitised = [one for one in sessions if insist or not one.dig.is_empty]
    for session in sessions if digitised else ():
        if session.is_subjects and session not in digitised:
            frames[session] = HeadFrame(summary="kept, as it has no digitisation")
    people = find_people(digitised, insist=insist)
    for person in people:
        members = [session for session in sessions if session in person.links]
        for session in members:
            frames[session] = _fitted_frame(session, members[0], person)
            if len(people) > 1 and not frames[session].summary:
                why = (
                    "it is not matched"
                    if person.doubt
                    else "the other head seems another person's"
                )
                frames[session] = replace(frames[session], summary=f"kept, as {why}")
    return list(frames.values())


def report_frames(sessions: Sequence[Session], frames: Sequence[HeadFrame]) -> None:
    """Log each change, and warn of each doubt once."""
    for session, frame in zip(sessions, frames, strict=True):
        if frame.summary:
            logger.info(f"Head frame of {session.name}: {frame.summary}")
    for doubt in dict.fromkeys(frame.doubt for frame in frames if frame.doubt):
        warn(doubt)


def check_choice(match_heads: object) -> None:
    """Refuse what ``match_heads`` cannot be."""
    is_auto = isinstance(match_heads, str) and match_heads == "auto"
    if not is_auto and not isinstance(match_heads, bool | list | tuple):
        raise ValueError(
            "match_heads must be 'auto', True, False or a list with a transform for "
            f"each recording, got {match_heads!r}."
        )


def _fitted_frame(session: Session, owner: Session, person: Person) -> HeadFrame:
    own, theirs = person.links[session], person.links[owner]
    change = np.linalg.inv(theirs.change) @ own.change
    doubt = own.doubt or theirs.doubt or person.doubt
    if own.origin is theirs.origin:
        frame = _frame(session, owner, change, "by the points that they share")
        if person.is_matched and not frame.moves:
            frame = replace(frame, summary="kept, and other sessions are matched to it")
        return replace(frame, doubt=doubt)
    error = float(np.hypot(own.error, theirs.error))
    if error > MAX_ERROR and not doubt:
        doubt = (
            f"The head frames of {owner.name} and {session.name} are matched only to "
            f"{1e3 * error:.1f} mm, as their points are few, noisy or on a small part "
            "of the head. Give each session's -trans.fif as match_heads=."
        )
    frame = _frame(session, owner, change, f"standard error {1e3 * error:.1f} mm")
    return replace(frame, error=error, doubt=doubt)


def _given_frames(
    sessions: list[Session], transforms: Sequence[TransformLike | np.ndarray]
) -> list[HeadFrame]:
    if len(transforms) != len(sessions):
        raise ValueError(
            f"match_heads= needs a transform for each of {len(sessions)} recordings "
            f"({', '.join(session.name for session in sessions)}), but has "
            f"{len(transforms)}."
        )
    matrices = [
        to_common_space(transform, session.name)
        for transform, session in zip(transforms, sessions, strict=True)
    ]
    if len(sessions) == 1:
        return [HeadFrame(summary="kept, as one transform relates it to no other")]
    owner, frames = sessions[0], []
    for session, matrix in zip(sessions, matrices, strict=True):
        change = np.linalg.inv(matrices[0]) @ matrix
        frame = _frame(session, owner, change, "by the transforms given")
        marks, targets = session.dig.fiducials, owner.dig.fiducials
        if marks is not None and targets is not None:
            gap = np.linalg.norm(apply_trans(change, marks) - targets, axis=1).mean()
            if gap > _FAR_FIDUCIALS:
                doubt = (
                    f"By match_heads=, the fiducials of {owner.name} and "
                    f"{session.name} lie {1e3 * gap:.0f} mm apart. Check that each "
                    "transform is its recording's, and that all lead to one MRI or "
                    "template."
                )
                frame = replace(frame, doubt=doubt)
        frames.append(frame)
    return frames


def to_common_space(transform: TransformLike | np.ndarray, name: str) -> np.ndarray:
    """Return the matrix from a head frame, whichever way a transform was stored."""
    subject = f"In match_heads=, the transform of {name}"
    if isinstance(transform, str | os.PathLike):
        return np.linalg.inv(mri_to_head(transform))
    if isinstance(transform, mne.Transform):
        frames = transform["from"], transform["to"]
        if FIFF.FIFFV_COORD_HEAD not in frames or FIFF.FIFFV_COORD_DEVICE in frames:
            raise ValueError(
                f"{subject} goes from the {transform.from_str} to the "
                f"{transform.to_str} frame, but must go between the head and an MRI."
            )
        matrix = check_rigid(transform["trans"], subject)
        if frames[0] != FIFF.FIFFV_COORD_HEAD:
            matrix = np.linalg.inv(matrix)
    elif isinstance(transform, np.ndarray):
        matrix = check_rigid(transform, subject)
    else:
        raise TypeError(
            f"{subject} must be a Transform, its file or a 4 x 4 array, got "
            f"{type(transform).__name__}."
        )
    if np.linalg.norm(matrix[:3, 3]) > 0.5:
        raise ValueError(f"{subject} moves the head by over 0.5 m. Give it in metres.")
    return matrix


def _frame(session: Session, owner: Session, change: np.ndarray, how: str) -> HeadFrame:
    distance = brain_distance(change)
    if distance < _NO_CHANGE:
        return HeadFrame()
    return HeadFrame(
        change=change,
        summary=(
            f"moved by {1e3 * distance:.1f} mm and {angle_degrees(change):.1f}° "
            f"({how}) into that of {owner.name}, whose trans serves both"
        ),
        fiducials=owner.dig.fiducials,
        points=session.dig.scalp,
        owner_points=owner.dig.scalp,
    )
