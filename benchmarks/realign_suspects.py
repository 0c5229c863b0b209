"""Suspect channels, beside MNE's ``find_bad_channels_maxwell``.

Each real file is screened as it is; with a blink and a focal response added, each at
its peak twenty times the typical channel; and with three faults planted. Then simulated
arrays on the scalp record shallow responses, which ``auto_bads`` must leave alone, and
planted faults, which it should find.
"""

import warnings

import mne
import numpy as np
from _realign_common import real_file, sample_head, sample_info
from _results import save_table
from mne.transforms import apply_trans, invert_transform
from scipy.linalg import null_space
from scipy.spatial import KDTree

import mne_realign as mr
from mne_realign.forward._mesh import farthest_points

KIT = ("test.sqd", "test_mrk.sqd", "test_elp.txt", "test_hsp.txt")
ORIGIN = (0, 0, 0.04)
OPMS = (
    (32, 1),
    (48, 1),
    (64, 1),
    (128, 1),
    (16, 2),
    (32, 3),
)  # sites, and axes at each
N_RESPONSES, N_FAULTY = 20, 4  # recordings for each of those arrays


def recordings():
    sets = mne.read_evokeds(real_file("neuromag/test-ave.fif.gz"), proj=False)[:4]
    yield (
        "Neuromag, responses",
        mne.io.RawArray(np.hstack([e.data for e in sets]), sets[0].info),
    )
    vendor = mne.read_evokeds(real_file("neuromag/test_elekta-ave.fif"), 0, proj=False)
    yield "Neuromag, an average", mne.io.RawArray(vendor.data, vendor.info)
    for name, path in {
        "Neuromag, 90 Hz": "neuromag/141027_cropped_90Hz_raw.fif",
        "Neuromag, empty room": "neuromag/test_move_anon_erm_raw.fif",
        "CTF 151, responses": "ctf/somMDYO-18av.ds_raw.fif",
        "CTF 275, grade 3": "ctf/test_ctf_comp_raw.fif",
        "CTF 275, grade 0": "ctf/testdata_ctf_short_discontinuous.ds_raw.fif",
        "4D": "4d/exported4D_linux_raw.fif",
    }.items():
        yield name, mne.io.read_raw_fif(real_file(path), allow_maxshield="yes")
    yield "KIT", mne.io.read_raw_kit(*(real_file(f"kit/{name}") for name in KIT))


def screened(inst):
    """Return the operator, the channels that it names, and those that it rebuilds."""
    options = {"auto_bads": True, "trust_position": True}
    op = mr.make_realignment(inst, inst.info["dev_head_t"], **options)
    unused = np.array(op.ch_names_in)[~op.matrix.any(axis=0)]
    return op, set(op.suspects), set(op.suspects) & set(unused)


def ours(raw):
    return screened(raw)[1]


def theirs(raw, **orders):
    noisy, flat = mne.preprocessing.find_bad_channels_maxwell(
        raw,
        origin=ORIGIN,
        duration=raw.times[-1],
        h_freq=None,
        ignore_ref=not raw.compensation_grade,
        bad_condition="ignore",
        **orders,
    )
    return {*noisy, *flat}


def changed(raw, change, rng):
    """Let ``change`` alter the good MEG channels, given each one's typical size."""
    rows = mne.pick_types(raw.info, meg=True, ref_meg=False)
    data, kinds = raw.get_data(rows), np.array(raw.get_channel_types(rows))
    sizes = np.array([np.median(data[kinds == kind].std(axis=1)) for kind in kinds])
    planted = change(data, sizes, raw, rng)
    raw = raw.copy()
    raw[rows] = data
    return raw, {raw.ch_names[rows[row]] for row in planted}


def add_fields(data, sizes, raw, rng):
    points = np.array(
        [[-0.03, 0.072, -0.005], [0.03, 0.072, -0.005], [-0.05, 0, 0.075]]
    )
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.eye(3)})
    info = raw.info
    if not raw.compensation_grade:
        info = mne.pick_info(info, mne.pick_types(info, meg=True, ref_meg=False))
    sphere = mne.make_sphere_model(ORIGIN, None)
    fwd = mne.make_forward_solution(info, None, src, sphere, eeg=False)
    gain = fwd["sol"]["data"][[name not in raw.info["bads"] for name in fwd.ch_names]]
    for pattern in (gain[:, 2] + gain[:, 5], gain[:, 7]):
        pattern = 20 * pattern / np.abs(pattern / sizes).max()
        data += np.outer(pattern, rng.standard_normal(data.shape[1]))
    return []


def add_faults(data, sizes, raw, rng):
    noisy, jumping, flat = rows = rng.choice(len(data), 3, replace=False)
    data[noisy] += 5 * sizes[noisy] * rng.standard_normal(data.shape[1])
    data[jumping, data.shape[1] // 3 :] += 50 * sizes[jumping]
    data[flat] = 0
    return rows


def real_files():
    rng, totals = np.random.default_rng(0), {}
    for name, raw in recordings():
        raw.load_data()
        if raw.info["dev_head_t"] is None:
            raw.info["dev_head_t"] = sample_info()["dev_head_t"]
        with raw.info._unlock():  # the peer refuses applied projectors
            raw.info["projs"] = []
        busy, _ = changed(raw, add_fields, rng)
        faulty, planted = changed(raw, add_faults, rng)
        for method in (ours, theirs):
            plain, found = method(raw), method(faulty)
            counts = (
                len(plain),
                len(method(busy) - plain),
                len(found & planted),
                len(found - planted - plain),
            )
            totals.setdefault(method.__name__, []).append(counts)
            print(
                f"{name}, {method.__name__}: {counts} {sorted(plain)[:6]}", flush=True
            )
    labels = (
        "In the files as they are",
        "More, with a blink and a focal response 20 times the background",
        f"Of {3 * len(totals['ours'])} planted faults: noise, jumps and flat channels",
        "More, beside those faults",
    )
    sums = (np.sum(counts, axis=0) for counts in totals.values())
    rows = zip(labels, *sums, strict=True)
    save_table("suspects", ("Channels named", "Ours", "MNE's"), rows)


def worn_array(scalp, n_sites, n_axes):
    """Spread OPMs evenly over a scalp, 5 mm above it."""
    info = mne.create_info(n_sites * n_axes, 200.0, "mag")
    sites = np.repeat(farthest_points(scalp, n_sites), n_axes, axis=0)
    for index, (ch, site) in enumerate(zip(info["chs"], sites, strict=True)):
        out = (site - ORIGIN) / np.linalg.norm(site - ORIGIN)
        across = null_space(out[np.newaxis])[:, 0]
        axes = np.roll([across, np.cross(out, across), out], index % n_axes, axis=0)
        ch.update(loc=np.r_[site + 0.005 * out, axes.ravel()], coil_type=8002)
    info["dev_head_t"] = mne.Transform("meg", "head")
    with info._unlock():
        info["dig"] = sample_info()["dig"]
    return info


def sparse_arrays():
    rng, (bem, trans) = np.random.default_rng(100), sample_head()
    if trans["to"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        trans = invert_transform(trans)
    head = mne.read_bem_surfaces(real_file("sample/bem/sample-head.fif"))[0]
    scalp = apply_trans(trans, head["rr"])
    scalp = scalp[scalp[:, 2] > np.where(scalp[:, 1] > 0.06, 0.045, 0)]  # not the face
    cortex = np.load(real_file("sample/cortex-points.npz"))
    skull = mne.read_surface(real_file("sample/bem/inner_skull.surf"))[0] / 1e3
    depth = KDTree(skull).query(cortex["rr"])[0]
    shallow = (abs(depth - 0.008) < 0.004) & (
        apply_trans(trans, cortex["rr"])[:, 2] > 0.03
    )
    chosen = np.r_[
        rng.choice(np.flatnonzero(shallow), 100),
        rng.choice(np.flatnonzero(depth > 0.007), 200),
    ]
    points = {key: cortex[key][chosen].astype(float) for key in ("rr", "nn")}
    src, rows = mne.setup_volume_source_space(pos=points), []
    wave = np.exp(-(((np.arange(1000) % 100 - 40) / 5) ** 2))
    for n_sites, n_axes in OPMS:
        info = worn_array(scalp, n_sites, n_axes)
        fwd = mne.make_forward_solution(info, trans, src, bem, eeg=False)
        normals = points["nn"][fwd["src"][0]["vertno"]]
        gain = np.einsum(
            "cvk,vk->cv", fwd["sol"]["data"].reshape(info["nchan"], -1, 3), normals
        )

        def background(gain=gain):
            brain = gain[:, 100:] @ rng.normal(0, 6e-9, (gain.shape[1] - 100, 1000))
            return brain + rng.normal(0, 1e-13, brain.shape)

        kept, doubted, found = [], 0, np.zeros(3, int)
        for _ in range(N_RESPONSES):  # one or two sources of 10 to 200 nAm, averaged
            field = gain[:, rng.choice(100, rng.integers(1, 3))].sum(axis=1)
            data = np.outer(10 ** rng.uniform(-8, -6.7) * field, wave)
            evoked = mne.EvokedArray((data + background() / 14)[:, :100], info)
            op, named, _ = screened(evoked)
            peak = np.abs(field).argmax()
            kept.append(op(evoked.data)[peak, 40] / evoked.data[peak, 40])
            doubted += bool(named)
        for _ in range(N_FAULTY):
            raw, planted = changed(mne.io.RawArray(background(), info), add_faults, rng)
            # MNE's default expansion has more terms than these arrays have channels.
            order = min(int(np.sqrt(0.75 * info["nchan"] - 7)) - 1, 8)
            peer = theirs(raw, int_order=order, ext_order=2, regularize=None)
            found += [len(planted & names) for names in (*screened(raw)[1:], peer)]
        name = f"{n_sites} sites, {('radial', 'two axes', 'three axes')[n_axes - 1]}"
        rows.append((name, f"{100 * min(kept):.0f} %", doubted, *found))
        print(*rows[-1], flush=True)
    header = (
        "Array",
        f"Least peak kept, of {N_RESPONSES}",
        "Responses with a false alarm",
        f"Of {3 * N_FAULTY} faults: named",
        "Rebuilt",
        "Named by MNE",
    )
    save_table("suspects_opm", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sparse_arrays()
    real_files()
