"""Error and noise gain beside the peers, on the sample subject's anatomy.

The truth is MNE's BEM for cortical dipoles, on the skull's mesh split in four so that
its own error is small. Nobody but "with the BEM" is given the MRI.
"""

import warnings

import mne
import numpy as np
from _realign_common import (
    cortical_sources,
    displaced,
    normal_fields,
    own_noise,
    relative_error,
    room_noise,
    sample_head,
    sample_info,
    type_rows,
)
from mne.forward._field_interpolation import _map_meg_or_eeg_channels

import mne_realign as mr
from mne_realign.forward._mesh import Mesh

REPEATS = 2
N_ACTIVE, SNR, N_TIMES = 50, 3, 3000  # the SNR is in amplitude, at the gradiometers


def refined(bem):
    skull = bem["surfs"][0]
    rr, tris = Mesh(skull["rr"], skull["tris"]).refine(2562)
    surface = {key: skull[key] for key in ("id", "sigma", "coord_frame")}
    surface |= {"rr": rr, "tris": tris, "np": len(rr), "ntri": len(tris)}
    return mne.make_bem_solution([mne.surface.complete_surface_info(surface)])


def maxwell(source, origin, **options):
    """Filter one impulse for each channel, which gives the filter's matrix."""
    impulses = mne.io.RawArray(np.diag(own_noise(source)[:, 0]), source)
    filtered = mne.preprocessing.maxwell_filter(
        impulses, origin, bad_condition="ignore", **options
    )
    return filtered.get_data() / own_noise(source).T, filtered.info


def matrices(source, target, bem, trans):
    def ours(start=source, **options):
        return mr.make_realignment(start, target, **options).matrix

    origin = mne.bem.fit_sphere_to_headshape(source, units="m")[1]
    methods = {
        "default": ours(),
        "with the BEM": ours(bem=bem, trans=trans),
        "ft_megrealign": ours(method="knosche"),
        "field map": _map_meg_or_eeg_channels(source, target, "fast", origin=origin),
    }
    if source["ch_names"] == target["ch_names"]:
        position = target["dev_head_t"]
        methods["maxwell_filter"] = maxwell(source, origin, destination=position)[0]
        filtered, info = maxwell(source, origin)
        methods["SSS, then default"] = ours(info) @ filtered
        methods["nothing"] = np.eye(source["nchan"])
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
    for name, given in (("denoise", None), ("denoise, empty room", room)):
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
    ctf = mr.make_realignment(neuromag, "ctf275").info
    cases = [(f"Neuromag, {mm} mm", neuromag, neuromag, mm) for mm in (4, 10, 20)]
    cases += [
        ("CTF 275, 10 mm", ctf, ctf, 10),
        ("Neuromag to CTF", neuromag, ctf, 4),
        ("CTF to Neuromag", ctf, neuromag, 4),
    ]
    truths = {id(i): normal_fields(i, trans, src, true_bem) for i in (neuromag, ctf)}
    print(f"error % with noise / without / noise gain, over {REPEATS} random movements")
    for name, start, target, mm in cases:
        scores = {}
        for _ in range(REPEATS):
            source = displaced(start, mm / 1000, rng)
            fields = normal_fields(source, trans, src, true_bem), truths[id(target)]
            for method, figures in score(source, target, *fields, (bem, trans), rng):
                scores.setdefault(method, []).append(figures)
        print(name)
        for method, figures in scores.items():
            cells = "{:.1f} / {:.1f} / {:.2f}".format(*np.mean(figures, axis=0))
            print(f"  {method}: {cells}", flush=True)


if __name__ == "__main__":
    main()
