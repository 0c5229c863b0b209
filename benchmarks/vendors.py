"""Run ``mne_realign realign`` with default flags on every real recording.

Each file goes through the command as it is stored. Then its own sensors record dipoles
that MNE simulates, saved as Raw, Epochs and Evoked. Those go to a position 5 mm and 2
degrees away, and the Raw to another system. The figures are errors, in percent, against
MNE's field at the output's sensors. Give words as arguments to run only some rows.
"""

import contextlib
import io
import sys
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
import pymatreader
from _realign_common import real_file
from _results import save_table
from mne.io.constants import FIFF
from scipy.io import savemat

import mne_realign as mr
from mne_realign._mne import make_projector
from mne_realign.commands._main import main
from mne_realign.io._recording import read_recording

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import meg_scenes
import vendor_scenes as scenes

ARTEMIS = "artemis/Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s.bin"
RECORDINGS = (
    "neuromag/test-ave.fif.gz",
    "neuromag/sample_audvis_trunc_raw_sss.fif",
    "neuromag/test_elekta-ave.fif",
    "neuromag/test_move_anon_erm_raw.fif",
    "neuromag/triux_bmlhus_erm_ctc_cal_raw_sss.fif",
    "neuromag/141027_cropped_90Hz_raw.fif",
    "ctf/somMDYO-18av.ds",
    "ctf/somMDYO-18av.ds_raw.fif",
    "ctf/test_ctf_comp_raw.fif",
    "ctf/testdata_ctf_short_discontinuous.ds",
    "ctf/testdata_ctf_short_discontinuous.ds_raw.fif",
    "4d/exported4D_linux_raw.fif",
    "4d/test_pdf_linux",
    "4d/test_pdf_solaris",
    "kit/test.sqd",
    "kit/Example_RICOH160-1_10020-export_anonymyze.con",
    ARTEMIS,
    "opm/fil",
    "opm/cerca/2YO",
    "opm/cerca/adult_L",
    "fieldtrip/ctf_averaged_v7.mat",
    "fieldtrip/neuromag_averaged_v7.mat",
    "fieldtrip/neuromag_epoched_v73.mat",
    "fieldtrip/old_version.mat",
)
COLUMNS = ("As stored", "Unmoved", "Raw", "Epochs", "Evoked", "Other system")
N_TRIALS, N_TIMES = 4, 100


def realign(fname, destination, out, *flags):
    """Run the command; return its verdict, or else None and show why."""
    text = io.StringIO()
    args = ["realign", fname, "-d", destination, "-o", out, *flags]
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        status = main(list(map(str, args)))
    lines = text.getvalue().strip().splitlines()
    if status:
        print(f"{fname.name}: {lines[-1]}", file=sys.stderr)
        return None
    verdicts = [line.split("Verdict: ")[1] for line in lines if "Verdict: " in line]
    return verdicts[0].split()[0].strip(".,:;") if verdicts else "written"


def locate(name, folder):
    """Return a file as its scanner leaves it, and the other files that it needs."""
    data, path = real_file(""), real_file(name)
    if name == "kit/test.sqd":
        files = (data / "kit" / file for file in scenes.KIT_FILES[1:])
        return path, dict(zip(("mrk", "elp", "hsp"), files, strict=True))
    if name.startswith("4d/test_pdf"):
        for own, vendors in (
            ("pdf", "c,rfDC"),
            ("config", "config"),
            ("hs", "hs_file"),
        ):
            (folder / vendors).write_bytes(
                (data / name.replace("pdf", own)).read_bytes()
            )
        return folder / "c,rfDC", {}
    if name == "opm/fil":
        return scenes.write_fil(data, folder), {}
    if name.startswith("opm/cerca"):  # a table of sensors, without samples
        info = scenes.cerca_info(data, path.name)
        raw = mne.io.RawArray(scenes.fields(info, scenes.brain_of(info)), info)
        return raw.save(folder / "cerca_raw.fif")[0], {}
    return path, {}


def recorded(info, brain):
    """Simulate the dipoles, with the projectors that the Info has applied."""
    data = scenes.fields(info, brain, N_TRIALS * N_TIMES)
    applied = [proj for proj in info["projs"] if proj["active"]]
    return make_projector(applied, info["ch_names"], info["bads"])[0] @ data


def error(fname, brain):
    """Compare an output with the dipoles' field at its sensors."""
    out = read_recording(fname)[0]
    found, truth = out.get_data(), recorded(out.info, brain)
    found = np.hstack(found) if found.ndim == 3 else found
    return scenes.error(found, truth, out.info)


def mne_row(name, folder):
    path, files = locate(name, folder)
    flags = [word for key, file in files.items() for word in (f"--{key}", file)]
    inst = read_recording(path, **files)[0]
    info, source = inst.info.copy(), []
    if info["dev_head_t"] is None:  # an empty room or a phantom borrows a run's head
        run = mne.io.read_info(real_file(RECORDINGS[0]))
        with info._unlock():
            info.update(dev_head_t=run["dev_head_t"], dig=run["dig"])
        field = recorded(info, scenes.brain_of(info))
        mne.EvokedArray(field, info).save(folder / "run-ave.fif")
        source = ["--source", folder / "run-ave.fif"]
    other = "ctf275" if name.startswith("neuromag") else "neuromag"
    ending = "ave" if isinstance(inst, mne.Evoked) else "raw"
    row = [realign(path, other, folder / f"stored-{ending}.fif", *flags, *source)]

    brain = scenes.brain_of(info)
    goal = meg_scenes.moved(info, (0.002, -0.002, 0.004), (0.02, 0, 0.03))
    mne.write_trans(folder / "goal-trans.fif", goal["dev_head_t"])
    data = recorded(info, brain)
    row.append(scenes.error(data, recorded(goal, brain), info))
    if record := next((r["max_info"]["sss_info"] for r in info["proc_history"]), None):
        with info._unlock():
            info["proc_history"] = []
        frame = "head" if record["frame"] == FIFF.FIFFV_COORD_HEAD else "meg"
        raw = mne.preprocessing.maxwell_filter(
            mne.io.RawArray(data, info), origin=record["origin"], coord_frame=frame
        )
        data, info = raw.get_data(), raw.info
    trials = np.array(np.split(data, N_TRIALS, axis=1))
    for ending, simulated in (
        ("raw", mne.io.RawArray(data, info)),
        ("epo", mne.EpochsArray(trials, info, proj=False)),
        ("ave", mne.EvokedArray(data, info)),
    ):
        fname, out = folder / f"in-{ending}.fif", folder / f"out-{ending}.fif"
        simulated.save(fname)
        row.append(realign(fname, folder / "goal-trans.fif", out) and error(out, brain))
    if name.startswith("opm"):  # a helmet is placed by a head frame, which these lack
        info = scenes.on_a_head(info)
        brain = scenes.brain_of(info)
        mne.io.RawArray(data, info).save(folder / "in-raw.fif", overwrite=True)
    out = folder / "other-raw.fif"
    return [*row, realign(folder / "in-raw.fif", other, out) and error(out, brain)]


def grad_fields(struct, coordsys):
    """Weight MNE's field at a structure's coils by its ``tra``."""
    grad = mr.Grad.from_dict(struct["grad"] | {"coordsys": coordsys})
    grad = grad.to_coordsys("neuromag")
    like = {"sfreq": 200.0, "dig": None}
    coils = meg_scenes.array_of(grad.coilpos, grad.coilori, 2000, like)
    brain = np.array([0, 0.005, 0.04]), 0.05
    fields = dict(zip(grad.label, grad.tra @ scenes.fields(coils, brain), strict=True))
    names = [name for name in struct["label"] if name in grad.meg_label]
    return names, np.array([fields[name] for name in names])


def fieldtrip_row(name, folder):
    path, coordsys = real_file(name), "neuromag" if "neuromag" in name else "ctf"
    other = "ctf151" if "ctf" in name else "ctf275"
    stored = realign(path, other, folder / "stored.mat")
    struct = pymatreader.read_mat(path)["data"]
    names, data = grad_fields(struct, coordsys)
    grad = {key: value for key, value in struct["grad"].items() if key != "balance"}
    grad |= {k: np.array(v, object) for k, v in grad.items() if isinstance(v, list)}
    simulated = {"label": np.array(names, object), "avg": data, "grad": grad}
    simulated |= {"time": np.arange(data.shape[1]) / 200, "dimord": "chan_time"}
    savemat(folder / "in.mat", {"data": simulated})
    if not realign(folder / "in.mat", other, folder / "out.mat"):
        return [stored, "", "", "", "", None]
    out = pymatreader.read_mat(folder / "out.mat")["data"]
    names, truth = grad_fields(out, out["grad"]["coordsys"])
    misfit = np.linalg.norm(out["avg"][: len(names)] - truth) / np.linalg.norm(truth)
    return [stored, "", "", "", "", misfit]


def cell(value):
    if value is None:
        return "FAILED"
    return value if isinstance(value, str) else f"{100 * value:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name in RECORDINGS:
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            make_row = fieldtrip_row if name.endswith(".mat") else mne_row
            row = make_row(name, Path(scratch))
        label = f"``{name[:38]}``" + " (made-up samples)" * name.startswith("opm")
        rows.append([label, *map(cell, row)])
        print(*rows[-1], flush=True)
    if not sys.argv[1:]:
        save_table("vendors", ["Recording", *COLUMNS], rows)
    sys.exit(any("FAILED" in row for row in rows))
