"""
Can I trust the result?
=======================

Every run gets a verdict, with its reasons and what to do next. Here one run is sound,
one has a noisy channel, and one has a wrong head position.
"""

import matplotlib.pyplot as plt
import numpy as np

import mne_realign as mr

head, rng = mr.SimulatedHead(rng=0), np.random.default_rng(0)
dipoles = head.random_dipoles(40)
infos = [head.make_info(shift=(x, 0, 0.005)) for x in (-0.005, 0.005)]
runs = [
    head.make_raw(info, *dipoles, 2e-8 * rng.standard_normal((40, 6000)), noise=1)
    for info in infos
]

op = mr.make_realignment(runs[0], runs)
print(mr.assess_quality(op, runs[0]))

# %%
# A noisy channel
# ---------------
# Nobody has marked it, so it would spread to its neighbours.

noisy = runs[0].copy()
noisy.apply_function(lambda x: x + 3e-10 * rng.standard_normal(x.size), "MEG 1142")
op = mr.make_realignment(noisy, runs, verbose="error")
print(mr.assess_quality(op, noisy))

# %%
# The advice mends it.

mended = mr.make_realignment(noisy, runs, auto_bads=True)
print(mr.assess_quality(mended, noisy).verdict)

fig, ax = plt.subplots(figsize=(7, 3), layout="constrained")
for label, operator in (("as it is", op), ("auto_bads=True", mended)):
    ax.plot(1e13 * operator.apply(noisy).get_data("grad").std(axis=1), label=label)
ax.set(xlabel="Gradiometer", ylabel="Amplitude (fT/cm)", title="After realignment")
ax.legend()

# %%
# A wrong head position
# ---------------------
# The second run now claims a position that is 15 mm off. One run alone does not show so
# small an error, but two runs of one person do.

wrong = runs[1].copy()
wrong.info["dev_head_t"] = head.make_info(shift=(-0.01, 0, 0.005))["dev_head_t"]
print(mr.assess_quality(mr.make_realignment(wrong, runs), wrong).verdict)

for pair in (runs, [runs[0], wrong]):
    print(mr.compare_runs(pair, mr.realign(pair, "mean", verbose="error")))
