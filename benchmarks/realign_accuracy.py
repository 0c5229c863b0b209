"""Error and noise gain beside the peers, on the sample subject's anatomy.

The truth is MNE's BEM for cortical dipoles, on the skull's mesh split in four so that
its own error is small. Nobody but "With a BEM" is given the MRI.
"""

import warnings

import mne
import numpy as np
from _realign_common import (
    cortical_sources,
    displaced,
    maxwell_matrix,
    normal_fields,
    other_helmet,
    own_noise,
    relative_error,
    room_noise,
    sample_head,
    sample_info,
    type_rows,
)
from _results import save_table
from mne.forward._field_interpolation import _map_meg_or_eeg_channels

import mne_realign as mr
from mne_realign.forward._mesh import Mesh

REPEATS = 2
METHODS = (
    "Nothing",
    "Default",
    "With a BEM",
    "After SSS",
    "Denoise",
    "With an empty room",
    "ft_megrealign",
    "Field map",
    "maxwell_filter",
)
MEASURES = {"noisy": "{:.0f}", "clean": "{:.1f}", "gain": "{:.2f}"}
N_ACTIVE, SNR, N_TIMES = 50, 3, 3000  # the SNR is in amplitude, at the gradiometers


def refined(bem):
    skull = bem["surfs"][0]
    rr, tris = Mesh(skull["rr"], skull["tris"]).refine(2562)
    surface = {key: skull[key] for key in ("id", "sigma", "coord_frame")}
    surface |= {"rr": rr, "tris": tris, "np": len(rr), "ntri": len(tris)}
    return mne.make_bem_solution([mne.surface.complete_surface_info(surface)])


def matrices(source, target, bem, trans):
    def ours(start=source, **options):
        return mr.make_realignment(start, target, **options).matrix

    origin = mne.bem.fit_sphere_to_headshape(source, units="m")[1]
    methods = {
        "Default": ours(),
        "With a BEM": ours(bem=bem, trans=trans),
        "ft_megrealign": ours(method="knosche"),
        "Field map": _map_meg_or_eeg_channels(
            source, target, "accurate", origin=origin
        ),
    }
    if source["ch_names"] == target["ch_names"]:
        position = target["dev_head_t"]
        methods["maxwell_filter"] = maxwell_matrix(source, destination=position)[0]
        filtered, info = maxwell_matrix(source)
        methods["After SSS"] = ours(info) @ filtered
        methods["Nothing"] = np.eye(source["nchan"])
    return methods


def noise_gain(matrix, source, target):
    """Return the gain on the sensors' own noise, for the type that fares worse."""
    powers = matrix**2 @ own_noise(source) ** 2 / own_noise(target) ** 2
    return max(np.sqrt(powers[rows].mean()) for rows in type_rows(target))


def score(source, target, recorded, truth, head, rng):
    """Yield each method's errors with and without noise, and its noise gain."""
    noise, rows = room_noise(source, N_TIMES, rng), type_rows(source)[0]
    active = rng.choice(recorded.shape[1], N_ACTIVE, replace=False)
    moments = rng.standard_normal((N_ACTIVE, N_TIMES))
    moments *= SNR * noise[rows].std() / (recorded[rows][:, active] @ moments).std()
    raw = mne.io.RawArray(recorded[:, active] @ moments + noise, source)
    room = mne.io.RawArray(room_noise(source, N_TIMES, rng), source)
    methods = matrices(source, target, *head)
    for name, given in (("Denoise", None), ("With an empty room", room)):
        op = mr.make_realignment(raw, target, denoise=True, noise_cov=given)
        methods[name] = op.matrix
    wanted = truth[:, active] @ moments
    for name, matrix in methods.items():
        noisy = relative_error(matrix @ raw.get_data(), wanted, target)
        clean = relative_error(matrix @ recorded, truth, target)
        yield name, (100 * noisy, 100 * clean, noise_gain(matrix, source, target))


def main():
    warnings.simplefilter("ignore")  # the peers' noise gains, and the far moves
    rng = np.random.default_rng(0)
    (bem, trans), neuromag = sample_head(), sample_info()
    true_bem, src = refined(bem), cortical_sources(600, rng)
    ctf = other_helmet(neuromag, "ctf275")
    cases = [
        (f"Neuromag, {mm} mm", neuromag, neuromag, mm) for mm in (2, 5, 10, 15, 20)
    ]
    cases += [
        ("CTF 275, 10 mm", ctf, ctf, 10),
        ("Neuromag to CTF", neuromag, ctf, 4),
        ("CTF to Neuromag", ctf, neuromag, 4),
    ]
    truths = {id(i): normal_fields(i, trans, src, true_bem) for i in (neuromag, ctf)}
    results = {}
    for name, start, target, mm in cases:
        scores = results[name] = {}
        for _ in range(REPEATS):
            source = displaced(start, mm / 1000, rng)
            fields = normal_fields(source, trans, src, true_bem), truths[id(target)]
            for method, figures in score(source, target, *fields, (bem, trans), rng):
                scores.setdefault(method, []).append(figures)
    for index, (measure, form) in enumerate(MEASURES.items()):
        rows = [
            [name]
            + [
                form.format(np.mean(scores[method], axis=0)[index])
                if method in scores
                else ""
                for method in METHODS
            ]
            for name, scores in results.items()
        ]
        print(f"\n{measure}:", end="")
        save_table(f"accuracy_{measure}", ["Case", *METHODS], rows)


if __name__ == "__main__":
    main()
