# %% [markdown]
# # From a sea state to a design load
#
# The second application of Mohamad and Sapsis (2018) is a gravity platform in a storm. A random sea
# has thousands of phases, far too many inputs for a study. But its large waves come in groups, and
# a group is described by two numbers. So the steps are:
#
# 1. Find the groups in the sea, which gives the input distribution.
# 2. Run the load model on 20 of them.
# 3. Read off the design load, and the group that causes it.
#
# The paper's load model is a particle (SPH) solver that takes hours a run. **Ours is a much cheaper
# one,** with no breaking, slamming or deck, so that brute force can check the study. It is
# [no basis for a real design](../docs/platform.md#what-the-model-leaves-out).

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import botorch_extreme as bx
from botorch_extreme.problems import Platform, SeaState, WaveGroup, find_groups, paddle_motion

SMOKE_TEST = os.environ.get("SMOKE_TEST")  # the tests set it, for a shortened run

# %% [markdown]
# ## The sea, and its groups
#
# The sea state is a JONSWAP spectrum. In a snapshot of its surface, `find_groups` fits the humps of
# the envelope with A sech(x / L), and keeps those that fit well (in red).

# %%
sea = SeaState(height=13.2, period=10.0, depth=62.0, gamma=3.0)

x = 5.0 * np.arange(800)
surface = sea.surface(len(x), dx=5.0, seed=0)
frequency = np.linspace(0.0, 0.3, 200)

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 2.8), width_ratios=[1, 3], layout="constrained")
left.plot(frequency, sea.spectrum(frequency))
left.set(xlabel="frequency (Hz)", ylabel="spectrum (m²/Hz)")
right.plot(x, surface, linewidth=0.8)
for group in find_groups(surface, step=5.0, wave=sea.wavelength).itertuples():
    u = np.linspace(-1.5, 1.5, 50)
    right.plot(group.position + group.length * u, group.amplitude / np.cosh(u), "C3")
right.set(xlabel="distance (m)", ylabel="elevation (m)")
plt.show()

# %% [markdown]
# `sea.groups` does that over a long stretch of sea, and returns the table of lengths and amplitudes
# as an `Empirical` input distribution. For measured records, `detect_groups` does the same. A table
# says nothing about events too rare to appear in it. `groups.least_probability` is the smallest
# probability that it resolves.

# %%
WAVES = 4000 if SMOKE_TEST else 100_000

groups = sea.groups(waves=WAVES, seed=1)
per_storm = groups.rate * 3 / 8766  # the rate is for a year of this sea state
print(f"{len(groups.table):,} groups, resolved down to {groups.least_probability:.1e}.")
print(f"{per_storm:.0f} of them pass in a three-hour storm.")

# %% [markdown]
# ## The study
#
# The simulator takes a group, and returns the peak horizontal force and overturning moment. Both
# outputs guide the choice of runs. With a real solver, only this function changes; add `directory=`
# to keep every finished run on disk.

# %%
platform = Platform.from_paper()


def simulate(length, amplitude):
    peaks = platform(length=length, amplitude=amplitude)
    return {"force": peaks["force"] / 1e6, "moment": peaks["moment"] / 1e6}  # MN, MN m


study = bx.estimate(simulate, groups, budget=6 if SMOKE_TEST else 20, seed=0, progress=False)
force, moment = study.distribution("force"), study.distribution("moment")

brute_force = platform.evaluate(groups.table) / 1e6  # a run for every group
p = np.geomspace(groups.least_probability, 0.5, 20)

fig, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
axes[0].plot(groups.table["length"], groups.table["amplitude"], ".", color="0.8", markersize=2)
axes[0].plot(study.runs["length"], study.runs["amplitude"], "C3o", markersize=4)
axes[0].set(xlabel="length (m)", ylabel="amplitude (m)", title="groups, and the runs")
for ax, load, unit in [(axes[1], force, "MN"), (axes[2], moment, "MN m")]:
    ax.fill_betweenx(p, *load.band("isf", p), alpha=0.3, label="95% band")
    ax.semilogy(load.isf(p), p, label=f"{len(study.runs)} runs")
    ax.semilogy(brute_force[load.name].quantile(1 - p), p, "k.", label="brute force")
    ax.set(xlabel=f"{load.name} ({unit})")
axes[1].set(ylabel="exceedance probability")
axes[1].legend(fontsize="small")
plt.show()

# %% [markdown]
# ## The design load
#
# Take the load that has a 10% chance of being exceeded in a three-hour storm. If the storm's n
# groups are independent, each may exceed it with probability 1 - 0.9^(1/n).
#
# The platform responds to a group in the same way whichever sea it came from. So `under` gives the
# loads in a rougher sea from the same runs. Its bands widen if that sea reaches unsampled regions.


# %%
def design_probability(groups):
    return 1 - 0.9 ** (8766 / (3 * groups.rate))


rougher = SeaState(height=15.7, period=10.0, depth=62.0, gamma=2.0).groups(waves=WAVES, seed=2)

for label, inputs, loads in [
    ("Hs 13.2 m", groups, brute_force),
    ("Hs 15.7 m", rougher, platform.evaluate(rougher.table) / 1e6),
]:
    chance = design_probability(inputs)
    print(f"{label}, p = {chance:.1e}")
    for load, unit in [(force.under(inputs), "MN"), (moment.under(inputs), "MN m")]:
        low, high = load.band("isf", chance)
        print(
            f"  {load.name}: {load.isf(chance):.1f} {unit}, band {low:.1f} to {high:.1f}, "
            f"brute force {loads[load.name].quantile(1 - chance):.1f}"
        )

# %% [markdown]
# The bands are much wider than the actual errors, because they include the table's sampling error:
# only about 20 groups exceed these loads. To narrow them, simulate more `waves`, which costs no
# run. No band includes the error of the load model, or that of
# [replacing a sea by its groups](../docs/benchmarks.md#groups-against-the-whole-sea).
#
# ## The design group, for a wave tank
#
# `likeliest_input` gives the most probable group that reaches the design force. `paddle_motion`
# gives the flap motion that focuses it on the model, as a table for a tank or a CFD solver.

# %%
design = force.likeliest_input(force.isf(design_probability(groups)))
print(f"L = {design['length']:.0f} m, A = {design['amplitude']:.1f} m")
print(f"A run of that group gives {simulate(**design)['force']:.1f} MN.")

group = WaveGroup(**design, period=10.0, depth=62.0)
flap = paddle_motion(group, distance=400.0, dt=0.1)
flap.to_csv("flap.csv", index=False)
t = np.arange(-40.0, 40.0, 0.1)

fig, axes = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
axes[0].plot(flap["time"] - flap.attrs["focus_time"], flap["displacement"])
axes[0].set(xlabel="time from the focus (s)", title="flap, 400 m away (m)")
axes[1].plot(t, group.elevation(t))
axes[1].set(xlabel="time from the focus (s)", title="surface at the platform (m)")
axes[2].plot(t, platform.loads(group, t)[:, 0] / 1e6)
axes[2].set(xlabel="time from the focus (s)", title="force (MN)")
plt.show()

# %% [markdown]
# A group this short carries a net volume of water, so the flap does not return to its start: check
# the stroke against your wave maker's.
#
# The manual has more on [waves](../docs/waves.md), on
# [your own structure](../docs/platform.md#your-own-structure), and on
# [where a real solver plugs in](../docs/platform.md#where-an-sph-solver-or-a-wave-tank-plugs-in).
