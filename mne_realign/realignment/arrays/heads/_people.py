"""Sort digitisations into people, and relate each to the best of that person's."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import mne
import numpy as np

from ....io._kinds import PROGRAM
from ....sensors._info import coil_types
from ._digitisation import MIN_POINTS, Digitisation
from ._fit import Fit, fit_change

# Log odds of one head against two: what settles the matter either way, and what is
# known beforehand of a study's subject or of files that name different people.
_ONE_HEAD, _TWO_HEADS = 1.0, -5.0
_SAME_SUBJECT, _OTHER_SUBJECT = 9.0, -6.0
_OTHER_FIDUCIALS = 0.015  # metres by which one person's do not differ
# CTF measures the coils anew in each run of a visit, and they repeat this well.
_CTF_REPEAT, _VISIT_SECONDS = 0.003, 6 * 3600
_GIVE_TRANSFORMS = "give each session's -trans.fif as match_heads="


@dataclass(frozen=True, eq=False)
class Session:
    """A recording, as far as its head frame is concerned."""

    info: mne.Info
    name: str
    is_subjects: bool = False  # all that are so marked are known to be one person's

    @cached_property
    def dig(self) -> Digitisation:
        """Its fiducials and points."""
        return Digitisation.of(self.info)

    @property
    def n_points(self) -> int:
        """How many of the points show the head's shape."""
        return len(self.dig.shape.points)


class Link(NamedTuple):
    """The way from a session's frame into that of its person's hub."""

    change: np.ndarray
    error: float
    origin: Session  # the first that has this digitisation
    doubt: str = ""


@dataclass(eq=False)
class Person:
    """Sessions that are matched, through the one with the most points."""

    hub: Session
    links: dict[Session, Link] = field(default_factory=dict)
    doubt: str = ""  # why some other sessions, which may be theirs, are not among them

    @property
    def is_matched(self) -> bool:
        """Whether there is more than one digitisation."""
        return any(link.origin is not self.hub for link in self.links.values())


def find_people(sessions: list[Session], *, insist: bool) -> list[Person]:
    """Group sessions by their heads. ``insist`` makes them one group, or raises."""
    people: list[Person] = []
    for session in sorted(sessions, key=lambda one: -one.n_points):
        if not _join_copy(session, people):
            _join_or_found(session, people, insist)
    return people


def _join_copy(session: Session, people: list[Person]) -> bool:
    """Add a session to those with the same digitisation, if there are any."""
    for person in people:
        for other, link in person.links.items():
            change = session.dig.copy_of(other.dig)
            if change is None and _share_a_frame(session, other):
                change = np.eye(4)
            if change is not None:
                person.links[session] = link._replace(change=link.change @ change)
                return True
    return False


def _share_a_frame(session: Session, other: Session) -> bool:
    """Recognise sessions that were matched before, and CTF's runs of one visit."""
    infos = session.info, other.info
    if session.dig.has_fiducials_of(other.dig):
        creators = [one.get("creator") for x in infos for one in x["proc_history"]]
        return any(str(creator).startswith(PROGRAM) for creator in creators)
    if any(info["ctf_head_t"] is None or info["meas_date"] is None for info in infos):
        return False
    apart = abs((infos[0]["meas_date"] - infos[1]["meas_date"]).total_seconds())
    return (
        session.n_points < MIN_POINTS
        and 0 < apart < _VISIT_SECONDS
        and session.dig.fiducial_gap(other.dig) < _CTF_REPEAT
    )


def _join_or_found(session: Session, people: list[Person], insist: bool) -> None:
    """Add a session to the person whose head it shows, or else as a new person."""
    new = Person(session, {session: Link(np.eye(4), 0.0, session)})
    compared = []
    for person in people:
        known = insist or (
            session.is_subjects and any(one.is_subjects for one in person.links)
        )
        compared.append((*_compare(session, person.hub, known), known, person))
    if compared:
        log_odds, fit, known, person = max(compared, key=lambda x: (x[0], x[2]))
        if fit is not None and (insist or log_odds > _ONE_HEAD):
            doubt = "" if log_odds > _ONE_HEAD else _unlike(session, person.hub)
            person.links[session] = Link(fit.change, fit.error, session, doubt)
            return
        if insist:
            raise ValueError(
                f"{_too_few(session, person.hub)}. In place of match_heads=True, "
                f"{_GIVE_TRANSFORMS}."
            )
        if known or log_odds > _TWO_HEADS:
            new.doubt = _unmatched(session, person.hub, fit, known)
            if not person.is_matched:
                person.doubt = person.doubt or new.doubt
    people.append(new)


def _compare(
    session: Session, hub: Session, one_person: bool
) -> tuple[float, Fit | None]:
    """Return the log odds that two sessions are one person's, and the fit if any."""
    ids = {(one.info["subject_info"] or {}).get("his_id") for one in (session, hub)}
    prior = _OTHER_SUBJECT if len(ids - {None, ""}) > 1 else 0.0
    prior = _SAME_SUBJECT if one_person else prior
    if session.n_points >= MIN_POINTS:
        fit = fit_change(session.dig, hub.dig)
        return prior + fit.log_odds, fit
    # Without a head shape, a recording from another system is taken for a template.
    other_system = coil_types(session.info).isdisjoint(coil_types(hub.info))
    if other_system or session.dig.fiducial_gap(hub.dig) > _OTHER_FIDUCIALS:
        return -np.inf, None
    return prior, None


def _too_few(session: Session, hub: Session) -> str:
    return (
        f"The head frames of {hub.name} and {session.name} cannot be matched: "
        f"{session.name} has {session.n_points} usable points on the scalp, and a "
        f"match needs {MIN_POINTS}"
    )


def _unlike(session: Session, hub: Session) -> str:
    return (
        f"The head shapes of {hub.name} and {session.name} do not look like one head. "
        f"Check that the files are one person's; if they are, {_GIVE_TRANSFORMS}."
    )


def _unmatched(
    session: Session, hub: Session, fit: Fit | None, one_person: bool
) -> str:
    """Say why two sessions keep their own frames, and what to do."""
    if fit is not None and one_person:
        return f"{_unlike(session, hub)} Each has kept its own frame."
    if fit is None:
        cause, remedy = _too_few(session, hub), _GIVE_TRANSFORMS
    else:
        cause = (
            f"The head shapes of {hub.name} and {session.name} may show one head or two"
        )
        remedy = "pass match_heads=True"
    return (
        f"{cause}. Each has kept its own frame, and one person's are often 5 to 10 mm "
        f"apart. To match them, {remedy}; to accept that, or for different people, "
        "pass match_heads=False."
    )
