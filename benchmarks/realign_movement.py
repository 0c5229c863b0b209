"""Movement compensation beside ``maxwell_filter``, along a real trace.

MNE's BEM simulates 100 cortical dipoles of the sample subject at 1 kHz, while the head
follows the 16 s of ``test_move_anon_raw.pos``. The trace is then repeated for two
minutes.
"""

import mne
import numpy as np
from _realign_common import (
    cortical_sources,
    fastest,
    real_file,
    relative_error,
    sample_head,
    sample_info,
)

import mne_realign as mr


def main():
    rng = np.random.default_rng(0)
    (bem, trans), info = sample_head(), sample_info()
    table = mne.chpi.read_head_pos(real_file("neuromag/test_move_anon_raw.pos"))
    table[:, 0] -= table[0, 0]
    start = np.eye(4)
    start[:3, :3], start[:3, 3] = (
        mne.transforms.quat_to_rot(table[0, 1:4]),
        table[0, 4:7],
    )
    info["dev_head_t"] = mne.Transform("meg", "head", start)
    src = cortical_sources(100, rng)
    stc = mne.VolSourceEstimate(
        1e-8 * rng.standard_normal((100, 16_200)), [src[0]["vertno"]], 0, 1e-3
    )
    raw, still = (
        mne.simulation.simulate_raw(info, stc, trans, src, bem, head_pos=pos, mindist=0)
        for pos in (table, None)
    )
    origin = mne.bem.fit_sphere_to_headshape(info, units="m")[1]
    methods = {
        "default": lambda raw, pos: mr.realign(raw, info, head_pos=pos),
        "with the BEM": lambda raw, pos: mr.realign(
            raw, info, head_pos=pos, bem=bem, trans=trans
        ),
        "maxwell_filter": lambda raw, pos: mne.preprocessing.maxwell_filter(
            raw, origin, head_pos=pos, destination=info["dev_head_t"]
        ),
    }
    long = mne.io.RawArray(np.tile(raw.get_data(), 8), info)
    looped = np.vstack([table + 16.2 * k * np.eye(10)[0] for k in range(8)])
    print(
        f"nothing: error {relative_error(raw.get_data(), still.get_data(), info):.1%}"
    )
    seconds = {}
    for name, method in methods.items():
        error = relative_error(
            method(raw, table).get_data("meg"), still.get_data(), info
        )
        seconds[name] = np.array(
            [
                fastest(lambda m=method: m(raw, table)),
                fastest(lambda m=method: m(long, looped), 1),
            ]
        )
        print(
            "{}: error {:.1%}, {:.2f} s for 16 s, {:.1f} s for 130 s".format(
                name, error, *seconds[name]
            ),
            flush=True,
        )
    print(
        "{:.1f} and {:.1f} x as fast".format(
            *seconds["maxwell_filter"] / seconds["default"]
        )
    )


if __name__ == "__main__":
    main()
