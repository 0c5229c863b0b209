"""Error and noise gain beside the peers, on the sample subject's anatomy.

The truth is MNE's BEM for 600 cortical dipoles, on the skull's mesh split in four so
that its own error is small. ``--coarse`` takes the 642-vertex mesh as it is.
"""

import sys

import mne
import numpy as np
from _realign_common import (
    cortical_sources,
    displaced,
    levels,
    relative_error,
    sample_head,
    sample_info,
)
from mne.forward._field_interpolation import _map_meg_or_eeg_channels

import mne_realign as mr
from mne_realign.forward._mesh import Mesh

REPEATS = 3


def refined(bem):
    skull = bem["surfs"][0]
    rr, tris = Mesh(skull["rr"], skull["tris"]).refine(2562)
    surface = {key: skull[key] for key in ("id", "sigma", "coord_frame")}
    surface |= {"rr": rr, "tris": tris, "np": len(rr), "ntri": len(tris)}
    return mne.make_bem_solution([mne.surface.complete_surface_info(surface)])


def matrices(source, target, bem, trans):
    origin = mne.bem.fit_sphere_to_headshape(source, units="m")[1]
    methods = {
        "default": mr.make_realignment(source, target).matrix,
        "with the BEM": mr.make_realignment(
            source, target, bem=bem, trans=trans
        ).matrix,
        "ft_megrealign": mr.make_realignment(source, target, method="knosche").matrix,
        "MNE field map": _map_meg_or_eeg_channels(
            source, target, "accurate", origin=origin
        ),
    }
    if source["ch_names"] == target["ch_names"]:
        impulses = mne.io.RawArray(np.diag(levels(source)[:, 0]), source)
        filtered = mne.preprocessing.maxwell_filter(
            impulses, origin, destination=target["dev_head_t"], bad_condition="ignore"
        )
        methods["maxwell_filter"] = filtered.get_data() / levels(source).T
        methods["nothing"] = np.eye(source["nchan"])
    return methods


def main():
    rng = np.random.default_rng(0)
    (bem, trans), neuromag = sample_head(), sample_info()
    true_bem = bem if "--coarse" in sys.argv else refined(bem)
    src = cortical_sources(600, rng)
    ctf = mr.make_realignment(neuromag, "ctf275").info

    def fields(info):
        fwd = mne.make_forward_solution(
            info, trans, src, true_bem, eeg=False, mindist=5
        )
        gain = fwd["sol"]["data"].reshape(info["nchan"], -1, 3)
        return np.einsum(
            "cvk,vk->cv", gain, fwd["src"][0]["nn"][fwd["src"][0]["vertno"]]
        )

    cases = [(f"Neuromag, {mm} mm", neuromag, neuromag, mm) for mm in (3, 10, 20)]
    cases += [
        ("CTF 275, 10 mm", ctf, ctf, 10),
        ("Neuromag to CTF", neuromag, ctf, 3),
        ("CTF to Neuromag", ctf, neuromag, 3),
    ]
    print(f"error % / noise gain, the mean of {REPEATS} random movements")
    for name, start, target, mm in cases:
        truth, scores = fields(target), {}
        for _ in range(REPEATS):
            source = displaced(start, mm / 1000, rng)
            recorded = fields(source)
            for method, matrix in matrices(source, target, bem, trans).items():
                gain = (
                    np.linalg.norm(matrix * levels(source).T / levels(target))
                    / len(matrix) ** 0.5
                )
                scores.setdefault(method, []).append(
                    (100 * relative_error(matrix @ recorded, truth, target), gain)
                )
        cells = (
            "{} {:.1f} / {:.2f}".format(m, *np.mean(s, axis=0))
            for m, s in scores.items()
        )
        print(f"{name}: {' | '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
