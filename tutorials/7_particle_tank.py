# %% [markdown]
# # Coarse and fine runs in a particle tank
#
# Mohamad and Sapsis (2018) found the loads on a platform with a particle (SPH) solver. Such a
# solver has a knob, the spacing of its particles: a little over twice the spacing makes a run about
# ten times cheaper, and less accurate. This tutorial spends one budget on both kinds of run.
#
# The solver is our [wave tank](../docs/tank.md), in which a flap sends a wave group over a section
# of the platform's base. It takes minutes to compile, so here we replay runs that were recorded.
# That needs no PySPH.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import botorch_extreme as bx
from botorch_extreme.problems import PAPER_SEA_STATES, RecordedTank

SMOKE_TEST = os.environ.get("SMOKE_TEST")  # the tests set it, for a shortened run

# %% [markdown]
# ## The recorded runs
#
# The tank was run on a grid of 48 groups, at each of two spacings. As in the paper, a cubic
# interpolation of the fine grid stands for the truth. The coarse runs are biased, but they have
# much the same shape, and the shape is what a study needs most of its runs for.

# %%
tank = RecordedTank()
print(tank.runs.groupby(["fidelity", "spacing"])["seconds"].mean().round(1))
print(tank.costs)

fig, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for ax, load, unit in [(axes[0], "force", "MN/m"), (axes[1], "moment", "MN m/m")]:
    for fidelity, style in [("fine", "C0o-"), ("coarse", "C1.--")]:
        runs = tank.runs[tank.runs["fidelity"] == fidelity]
        grid = runs.pivot(index="length", columns="amplitude", values=load) / 1e6
        ax.semilogx(grid, style, markersize=3, linewidth=1)[0].set_label(fidelity)
    ax.set(xlabel="length of the group (m)", ylabel=f"peak {load} ({unit})")
    ax.set_xticks([10, 30, 100, 300], ["10", "30", "100", "300"])
    ax.minorticks_off()
axes[0].set(title="amplitudes of 2, 5, 8, 11, 14 and 17 m")
axes[0].legend()
plt.show()

# %% [markdown]
# ## Two studies at one cost
#
# The inputs are the groups of the paper's first sea state. `fidelities` gives the cost of each kind
# of run, in the units of the budget, and the simulator then gets a `fidelity` argument. The answer
# is that of the finest fidelity.

# %%
groups = PAPER_SEA_STATES[0].groups(waves=4000 if SMOKE_TEST else 50_000, seed=1)


def simulate(length, amplitude, fidelity="fine"):
    return {"force": tank(length=length, amplitude=amplitude, fidelity=fidelity)["force"] / 1e6}


options = {"budget": 6 if SMOKE_TEST else 10, "seed": 0, "progress": False}
studies = {
    "fine runs alone": bx.estimate(simulate, groups, **options),
    "coarse and fine": bx.estimate(simulate, groups, fidelities=tank.costs, **options),
}
runs = studies["coarse and fine"].runs
print(runs["fidelity"].value_counts().to_dict())

# %% [markdown]
# ## Against the truth
#
# The interpolation is cheap, so brute force over every group can check both studies. It also shows
# what trusting the coarse tank alone would give.

# %%
truth, coarse = (
    tank.evaluate(groups.table, fidelity=name)["force"] / 1e6 for name in ("fine", "coarse")
)
p = np.geomspace(groups.least_probability, 0.5, 20)

fig, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
axes[0].plot(groups.table["length"], groups.table["amplitude"], ".", color="0.8", markersize=2)
for fidelity, style in [("coarse", "C1."), ("fine", "C0o")]:
    chosen = runs[runs["fidelity"] == fidelity]
    axes[0].plot(chosen["length"], chosen["amplitude"], style, fillstyle="none", label=fidelity)
axes[0].set(xlabel="length (m)", ylabel="amplitude (m)", title="groups, and the runs")
axes[0].legend(fontsize="small")
for ax, (label, study) in zip(axes[1:], studies.items(), strict=True):
    force = study.distribution()
    ax.fill_betweenx(p, *force.band("isf", p), alpha=0.3, label="95% band")
    ax.semilogy(force.isf(p), p, label="study")
    ax.semilogy(truth.quantile(1 - p), p, "k.", label="truth")
    ax.semilogy(coarse.quantile(1 - p), p, "C1--", label="coarse tank")
    ax.set(xlabel="force (MN/m)", title=label)
axes[1].set(ylabel="exceedance probability")
axes[1].legend(fontsize="small")
plt.show()

chance = 1e-2 if SMOKE_TEST else 1e-3
print(f"The force that one group in {1 / chance:.0f} exceeds, in MN/m")
print(f"  truth: {truth.quantile(1 - chance):.3f}; coarse tank: {coarse.quantile(1 - chance):.3f}")
for label, study in studies.items():
    force = study.distribution()
    low, high = force.band("isf", chance)
    print(f"  {label}: {force.isf(chance):.3f}, band {low:.3f} to {high:.3f}")

# %% [markdown]
# One seed proves little: the manual has [several](../docs/tank.md#the-papers-study). No band
# includes [the error of the fine tank itself](../docs/tank.md#checks), which is larger than that of
# either study.
#
# ## With the real solver
#
# `examples/tank/study.toml` is this study with the tank itself as an external program. Each
# fidelity has a table there, whose `spacing` fills a placeholder in the command:
#
# ```toml
# [fidelities.coarse]
# cost = 0.1
# spacing = 4.77
# ```
