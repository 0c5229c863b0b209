"""Show on a person's own runs whether realignment made them agree."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from .._mne import sss_rank
from .._names import find_names
from .._typing import Verbose
from ..realignment.screening._sampling import thin_out
from ._brain_part import BrainParts, brain_parts
from ._moments import Basis, correlations, read_moments
from ._record import reading
from ._signals import band_coefficients, good_meg
from ._trials import MIN_TRIALS, Run, Trials, pair_runs

_FORMAT_VERSION = 2  # the first lacks ``conclusive``
_MAX_TRIALS, _MAX_KINDS = 400, 8  # for each run; more would cost time and add little
_LEAST_RESPONSE = 0.3  # an average whose halves correlate less than this is noise
_SAME_ARRAY = 0.75  # the share of channels that runs have in common, on one array
_CLEAR = 0.005  # a smaller change of a correlation is not worth a word
_CHANCE = 0.1  # of the gap to 1; covariances of a few patterns come so near by chance
_LEAST_CLOSED = 1 / 3  # of the gap to a run's halves; a wrong position can close less
_LEAST_BRAIN = 0.4  # of the power that is compared; the rest is the sensors' noise
_ONE_PATTERN = 0.7  # of that power; a machine so strong leaves more than one pattern
_LEAST_GAP = 0.01  # keeps the ratio of two gaps steady, where both are near zero


@dataclass(frozen=True, repr=False)
class Agreement:
    """How well a person's runs agree, from :func:`compare_runs`.

    Each figure is a correlation, which is 1 for runs that are the same.

    Attributes
    ----------
    before : float
        Between runs, as recorded. It is NaN for runs from different systems.
    after : float
        Between runs, as realigned. Smoothing and lower noise get no credit.
    halves : float
        Between the two halves of a run, which is the best that can be hoped for.
    after_by_run : tuple of float
        ``after``, for each run against the others. Of three or more, one that stands
        out may have a wrong head position.
    basis : "evoked" | "covariance"
        What was compared.
    conclusive : bool
        False if the brain could not be told from what stays with the helmet. The
        figures then say nothing about the head positions.
    """

    before: float
    after: float
    halves: float
    after_by_run: tuple[float, ...]
    basis: Basis
    conclusive: bool = True

    def __repr__(self) -> str:
        return (
            f"<Agreement | {self.basis}, {self.before:.3f} before, {self.after:.3f} "
            f"after, {self.halves:.3f} between halves>"
        )

    def __str__(self) -> str:
        return "\n".join(self.lines())

    @property
    def conclusion(self) -> str:
        """What the figures say, in a sentence or two."""
        if np.isnan(self.before):
            return "As recorded, the runs have different arrays and cannot be compared."
        unsure = "The data cannot tell if the runs came closer"
        if not self.conclusive:
            return f"{unsure}: the brain does not stand out from the noise."
        gain, gap = self.after - self.before, self.halves - self.before
        clear = _least_change(self)
        if gain < -clear:
            return "The runs agree less after realignment. Check their head positions."
        if gap < _CLEAR:
            return "The runs agreed as well as they can, even before realignment."
        if gain < max(clear, _LEAST_CLOSED * gap):
            return f"{unsure}: there is no clear difference."
        return f"Realignment helped: it closed {min(gain / gap, 1):.0%} of the gap."

    def lines(self) -> list[str]:
        """Put the figures into words, for a terminal.

        Returns
        -------
        lines : list of str
            What was compared, the figures, and the conclusion.
        """
        what = "evoked responses" if self.basis == "evoked" else "covariances"
        before = "" if np.isnan(self.before) else f"{self.before:.3f} before, "
        return [
            f"Agreement of {len(self.after_by_run)} runs, by their {what}:",
            f"  {before}{self.after:.3f} after; a run's two halves reach "
            f"{self.halves:.3f}",
            f"  {self.conclusion}",
        ]

    def to_row(self) -> dict[str, str]:
        """Return the figures as one row of a table.

        Returns
        -------
        row : dict
            Text by column, with BIDS's "n/a" for NaN.
        """
        figures = {"before": self.before, "after": self.after, "halves": self.halves}
        return {"agreement_basis": self.basis} | {
            f"agreement_{name}": "n/a" if np.isnan(value) else f"{value:.3f}"
            for name, value in figures.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """Return the figures in the types that JSON holds.

        Returns
        -------
        record : dict
            For :meth:`from_dict`.
        """
        before = None if np.isnan(self.before) else self.before
        return asdict(self) | {"before": before, "version": _FORMAT_VERSION}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        """Rebuild the figures.

        Parameters
        ----------
        record : dict
            From :meth:`to_dict`.

        Returns
        -------
        agreement : Agreement
            The figures.
        """
        with reading(
            record, "record of agreement", _FORMAT_VERSION, "Compare the runs"
        ):
            return cls(
                np.nan if record["before"] is None else float(record["before"]),
                float(record["after"]),
                float(record["halves"]),
                tuple(map(float, record["after_by_run"])),
                record["basis"],
                record["version"] == 1 or bool(record["conclusive"]),
            )


@mne.verbose
def compare_runs(
    before: Sequence[Run], after: Sequence[Run], *, verbose: Verbose = None
) -> Agreement:
    """Measure how well a person's runs agree, before and after realignment.

    Runs that share events are compared by their evoked responses, and others by their
    covariances. Whatever was done to all runs alike, such as smoothing, shrinking or
    denoising, gets no credit, and what stays with the helmet, such as noise or a
    machine, is left out. :doc:`/quality` has the method.

    Parameters
    ----------
    before : list of Raw | list of Epochs
        Two or more runs of one person at one task, as recorded. A Raw's events are its
        annotations, or else its triggers. Up to 400 good trials of each run are read,
        one at a time, so nothing needs to be loaded.
    after : list of Raw | list of Epochs
        The same runs in the same order, realigned to one destination by any method.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    agreement : Agreement
        The correlation between runs before and after, beside that of a run's halves.

    See Also
    --------
    assess_quality

    Examples
    --------
    >>> import numpy as np
    >>> import mne_realign as mr
    >>> head, rng = mr.SimulatedHead(rng=0), np.random.default_rng(0)
    >>> pos, ori = head.random_dipoles(20)
    >>> infos = [head.make_info(shift=(x, 0, 0.005)) for x in (-0.005, 0.005)]
    >>> moments = 2e-8 * rng.standard_normal((2, 20, 8000))
    >>> runs = [head.make_raw(i, pos, ori, m, noise=1) for i, m in zip(infos, moments)]
    >>> agreement = mr.compare_runs(runs, mr.realign(runs, "mean", verbose="error"))
    >>> agreement.before < 0.97 < agreement.after
    True
    """
    lists = all(isinstance(runs, list | tuple) for runs in (before, after))
    if not lists or not 2 <= len(before) == len(after):
        raise ValueError(
            "before and after must be lists of the same two or more runs of a person."
        )
    runs = pair_runs(before, after)
    names_out = _common_channels(after)
    if not names_out:
        raise ValueError(
            "The realigned runs have different channels. Give all one destination."
        )
    names_in = _common_channels(before)
    groups, has_events = _choose_trials(runs)
    seconds = runs[0].window[1] - runs[0].window[0]
    shortest = round(seconds * min(run.info["sfreq"] for run in before))
    count = band_coefficients(np.zeros((1, shortest)), seconds).shape[1]
    names = [names_in or _good_channels(run) for run in before]
    moments = [
        read_moments(run, group, (own, names_out), count)
        for run, group, own in zip(runs, groups, names, strict=True)
    ]
    infos = [run.info for run in before], [run.info for run in after]
    found = _score(brain_parts(moments, infos, (names, names_out)), has_events)
    # SSS makes a field of the noise too, so some of it always counts as the brain's.
    after_sss = any(sss_rank(info) is not None for info in infos[0])
    loss = found.before - found.after
    if (
        after_sss
        and found.basis == "covariance"
        and _least_change(found) < loss < 1 - found.before
    ):
        return replace(found, conclusive=False)
    return found


def _score(parts: BrainParts, has_events: bool) -> Agreement:
    recorded = parts.before if parts.control else parts.after
    responds = has_events and correlations(recorded, "evoked")[1] > _LEAST_RESPONSE
    found = _figures(parts, "evoked" if responds else "covariance")
    if responds:
        return found
    conclusive = parts.brain_share > _LEAST_BRAIN
    # A machine that passes for a brain, as after SSS, can only lower the score. So
    # blame must hold without the strongest pattern too.
    if conclusive and found.after < found.before - _least_change(found):
        rest = _figures(parts.without_strongest(), "covariance")
        powers = np.linalg.eigvalsh([run.covariance.mean(axis=0) for run in recorded])
        alone = (powers[:, -1] > _ONE_PATTERN * powers.sum(axis=1)).any()
        conclusive = rest.after < rest.before - _least_change(rest) and not alone
    return replace(found, conclusive=bool(conclusive))


def _figures(parts: BrainParts, basis: Basis) -> Agreement:
    between, halves = correlations(
        parts.before if parts.control else parts.after, basis
    )
    score, scores = np.nan, between
    if parts.control:
        pairs = (
            correlations(x, basis) for x in (parts.before, parts.control, parts.after)
        )
        score = float(between.mean())
        scores = halves * _credited(*(among / within for among, within in pairs))
    return Agreement(score, float(scores.mean()), halves, tuple(scores.tolist()), basis)


def _least_change(found: Agreement) -> float:
    """Return the change of the correlation that is more than chance."""
    return max(_CLEAR, _CHANCE * (1 - found.before) * (found.basis == "covariance"))


def _credited(before: np.ndarray, control: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Give credit only for what treating all runs alike would not have done.

    Each argument is a correlation between runs over that within them, which takes the
    noise out. ``control`` is that of the runs times one matrix for all. The share of
    its gap to 1 that ``after`` closes is the share by which ``before`` is raised.
    """
    gap, control_gap = (np.maximum(1 - x, 0) + _LEAST_GAP for x in (before, control))
    return np.minimum(after, before + (after - control) * gap / control_gap)


def _good_channels(run: Run) -> list[str]:
    return [run.ch_names[k] for k in good_meg(run.info)]


def _common_channels(runs: Sequence[Run]) -> list[str]:
    """Name the MEG channels that are good in all runs, or none for different arrays."""
    each = [_good_channels(run) for run in runs]
    everywhere = np.all([find_names(each[0], names) >= 0 for names in each], axis=0)
    if everywhere.sum() < _SAME_ARRAY * max(map(len, each)):
        return []
    return [name for name, common in zip(each[0], everywhere, strict=True) if common]


def _choose_trials(runs: list[Trials]) -> tuple[list[list[np.ndarray]], bool]:
    """Return each run's trials, in groups by the kinds of event that all runs have."""
    events = [run.by_event() for run in runs]
    counts = {name: min(len(e.get(name, ())) for e in events) for name in events[0]}
    kinds = sorted(counts, key=lambda name: -counts[name])[:_MAX_KINDS]
    if kinds := [name for name in kinds if counts[name] >= MIN_TRIALS]:
        share = min(1, _MAX_TRIALS / sum(counts[name] for name in kinds))
        sizes = {name: max(round(share * counts[name]), MIN_TRIALS) for name in kinds}
        return [
            [thin_out(e[name], sizes[name]) for name in kinds] for e in events
        ], True
    trials = [run.throughout() for run in runs]
    if (size := min(_MAX_TRIALS, *map(len, trials))) < MIN_TRIALS:
        raise ValueError(
            f"A run has only {size} good trials or half seconds, and comparing runs "
            f"takes {MIN_TRIALS}."
        )
    return [[thin_out(each, size)] for each in trials], False
