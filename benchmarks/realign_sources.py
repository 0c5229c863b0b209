"""Where a beamformer and a dipole scan put sources after realignment.

Runs are simulated on the sample subject's cortex, with brain activity and a real empty
room as noise. They are realigned and joined, and then analysed with MNE's functions.
The analysis has a coregistration that is 1.5 mm off.
"""

import warnings

import mne
import numpy as np
from _realign_common import (
    cortical_sources,
    displaced,
    normal_fields,
    other_helmet,
    own_noise,
    room_noise,
    sample_head,
    sample_info,
)
from _results import save_figures, save_table

import mne_realign as mr

N_ACTIVE, N_TIMES = 30, 5000
STAGES = [N_TIMES, 2 * N_TIMES]  # a run is rest, then a task, then averaged responses


class Subject:
    """A head whose active dipoles are known."""

    def __init__(self, info, rng):
        (self.bem, self.trans), self.rng = sample_head(), rng
        self.src = cortical_sources(1500, rng)
        self.believed = self.trans.copy()
        self.believed["trans"][:3, 3] += 0.0015 * np.array([2, -1, 2]) / 3
        kept = [self.forward(info, x)["src"][0]["vertno"] for x in (self.trans, None)]
        self.places = self.src[0]["rr"][kept[0]]
        sizes = np.linalg.norm(self.fields(info) / own_noise(info), axis=0)
        visible = (sizes > np.median(sizes)) & np.isin(*kept)
        self.active = rng.choice(np.flatnonzero(visible), N_ACTIVE, replace=False)

    def forward(self, info, trans=None):
        return mne.make_forward_solution(
            info, trans or self.believed, self.src, self.bem, eeg=False, mindist=5
        )

    def fields(self, info):
        return normal_fields(info, self.trans, self.src, self.bem)

    def record(self, info):
        fields, count = self.fields(info), STAGES[1] + N_ACTIVE
        data = fields @ self.rng.normal(0, 3e-9, (fields.shape[1], count))
        data += room_noise(info, count, self.rng)
        _, task, responses = np.split(data, STAGES, axis=1)
        task += fields[:, self.active] @ self.rng.normal(0, 2e-8, (N_ACTIVE, N_TIMES))
        responses[:] = responses / 10 + 3e-8 * fields[:, self.active]
        return mne.io.RawArray(data, info)

    def errors(self, runs, fwd):
        """Return the mean errors of LCMV and of a dipole scan, in mm."""
        joined = mne.concatenate_raws([run.copy() for run in runs])
        info, rank = joined.info, mr.read_rank(joined)
        rest, task, responses = zip(
            *(np.split(run.get_data(), STAGES, axis=1) for run in runs), strict=True
        )
        noise, signal = (
            mne.Covariance(np.cov(np.hstack(x)), info.ch_names, [], [], N_TIMES)
            for x in (rest, task)
        )
        evoked = mne.EvokedArray(np.mean(responses, axis=0), info)
        filters = mne.beamformer.make_lcmv(
            info,
            fwd,
            signal,
            noise_cov=noise,
            pick_ori="max-power",
            reduce_rank=True,
            rank=rank,
        )
        beamformed = np.abs(mne.beamformer.apply_lcmv(evoked, filters).data)
        whitener = mne.cov.compute_whitener(noise, info, rank=rank, pca=True)[0]
        blocks = np.hsplit(whitener @ fwd["sol"]["data"], fwd["nsource"])
        tangential = np.linalg.svd(np.array(blocks), full_matrices=False)[0][..., :2]
        fits = np.einsum("vck,ca->vka", tangential, whitener @ evoked.data)
        grid = self.src[0]["rr"][fwd["src"][0]["vertno"]]
        found = [grid[x.argmax(axis=0)] for x in (beamformed, np.sum(fits**2, axis=1))]
        return 1e3 * np.linalg.norm(found - self.places[self.active], axis=2).mean(1)


def cases(neuromag, rng):
    """Yield the name, the runs' sensors, the destination, and the options."""
    ctf = other_helmet(neuromag, "ctf275")
    near, mid, far = (displaced(neuromag, mm / 1000, rng) for mm in (4, 10, 20))
    three, low_ctf = [neuromag, near, mid], displaced(ctf, 0.015, rng)
    yield "Three runs, to their mean", three, "mean", {}
    yield "The same after SSS", three, "mean", {"sss": True}
    yield "20 mm nearer", [far], neuromag, {}
    yield "20 mm nearer, after SSS", [far], neuromag, {"sss": True}
    yield "20 mm further", [neuromag], far, {}
    yield "CTF, 15 mm nearer", [low_ctf], ctf, {}
    yield "CTF to Neuromag", [ctf], neuromag, {}
    yield "CTF to Neuromag, 15 mm nearer", [low_ctf], neuromag, {}
    yield "Neuromag to CTF", [neuromag], ctf, {}
    yield "20 mm, ``max_noise_gain=1``", [far], neuromag, {"max_noise_gain": 1}
    yield "Three runs, ``denoise=True``", three, "mean", {"denoise": True}
    yield '10 mm, ``method="knosche"``', [mid], neuromag, {"method": "knosche"}


def score(subject, infos, destination, sss=False, **options):
    """Return the errors: as recorded, with either forward model, and the peer's."""
    recorded = [subject.record(info) for info in infos]
    forwards = [subject.forward(info) for info in infos]
    runs = [mne.preprocessing.maxwell_filter(x) if sss else x for x in recorded]
    outs = mr.realign(runs, destination, **options)
    carried = mr.realign(forwards, destination, source=runs, **options)
    plain = subject.forward(outs[0].info)
    errors = [
        np.mean(
            [subject.errors([x], f) for x, f in zip(runs, forwards, strict=True)], 0
        ),
        subject.errors(outs, plain),
        subject.errors(outs, mne.average_forward_solutions(carried)),
    ]
    if outs[0].ch_names == infos[0].ch_names and not options:
        position = outs[0].info["dev_head_t"]
        peers = [
            mne.preprocessing.maxwell_filter(
                x, destination=position, bad_condition="ignore"
            )
            for x in recorded
        ]
        errors.append(subject.errors(peers, plain))
    return errors


def main():
    warnings.simplefilter("ignore")
    rng, neuromag = np.random.default_rng(0), sample_info()
    subject, rows, plain, exact = Subject(neuromag, rng), [], [], []
    for name, infos, destination, options in cases(neuromag, rng):
        errors = score(subject, infos, destination, **options)
        cells = ["{:.1f} / {:.1f}".format(*pair) for pair in errors]
        rows.append([name, *cells, ""][:5])
        exact += list(errors[2] - errors[0])
        plain += [] if options.keys() - {"sss"} else list(errors[1] - errors[0])
    header = [
        "Case",
        "As recorded",
        "Output's Info",
        "Realigned model",
        "maxwell_filter",
    ]
    save_table("sources", header, rows)
    save_figures(
        "sources",
        plain_mean=f"{np.mean(plain):.1f}",
        plain_worst=f"{max(plain):.1f}",
        exact_worst=f"{max(exact):.1f}",
    )


if __name__ == "__main__":
    main()
