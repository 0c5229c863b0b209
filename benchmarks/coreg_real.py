"""The coregistration of MNE's sample subject, against the fit of the head shape.

The control simulates as much data from the same cortex, in the same room: it shows what
could be hoped for if the model were right.
"""

import coreg_scenes as scenes
import mne
import numpy as np
from _realign_common import cortical_sources, real_file, sample_head, sample_info

import mne_realign as mr

# The baseline is dominated by slow waves; its misfit equals that of this many samples.
N_INDEPENDENT = 1300


def control(info, trans, bem, rest, room, rng):
    src = cortical_sources(10000, rng)
    fwd = mne.make_forward_solution(info, trans, src, bem)
    gain = fwd["sol"]["data"].reshape(len(info.ch_names), -1, 3)
    space = fwd["src"][0]
    fields = np.einsum("cvk,vk->cv", gain, space["nn"][space["vertno"]])
    fields *= rng.lognormal(0, 0.7, fields.shape[1])
    grads = np.ix_(*2 * [mne.pick_types(info, meg="grad")])
    rest, room = (cov.copy().pick_channels(info.ch_names).data for cov in (rest, room))
    brain = fields @ fields.T
    brain *= np.median(np.diag(rest[grads]) / np.diag(brain[grads]))
    # The empty room has a wider band, so it is scaled to the baseline's noise floor.
    floors = [np.linalg.eigvalsh(cov[grads])[30] for cov in (rest, room)]
    cov = 0.8 * brain + room * floors[0] / floors[1]
    scale = np.sqrt(np.diag(cov))[:, np.newaxis]
    values, vectors = np.linalg.eigh(cov / scale / scale.T)
    matrix = scale * vectors * np.sqrt(np.abs(values))
    found = scenes.sampled_cov(info, matrix, N_INDEPENDENT, rng)
    found["nfree"] *= info["sfreq"] / 2 / info["lowpass"]
    return found


def main():
    info, (bem, trans), rng = sample_info(), sample_head(), np.random.default_rng(0)
    if trans["from"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        trans = mne.transforms.invert_transform(trans)
    rest = mne.read_cov(real_file("sample/sample_audvis-cov.fif"))
    room = mne.read_cov(real_file("neuromag/test_erm-cov.fif"))
    src = cortical_sources(30000, rng)
    trials = {
        "no empty room": {"data_cov": rest},
        "with the empty room": {"data_cov": rest, "noise_cov": room},
        "the empty room as data": {"data_cov": room},
        "control": {
            "data_cov": control(info, trans, bem, rest, room, rng),
            "noise_cov": room,
        },
    }
    for name, options in trials.items():
        fit = mr.coregister(info, trans, src, bem, rng=0, **options)
        away = scenes.distance_mm(scenes.end_of_search(fit), trans, src[0]["rr"])
        print(
            f"{name}: ends {away:.1f} mm away, margin {fit.margins.mean():.3f}, "
            f"stated error {fit.data_error_mm:.1f} mm, risk {fit.risk:.2f},",
            "accepted" if fit.informative else "declined",
            flush=True,
        )


if __name__ == "__main__":
    main()
