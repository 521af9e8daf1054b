# %% [markdown]
# # An existing Ax loop
#
# If you already drive a simulator with Ax's `Client`, one line changes: the generation strategy.
# This tutorial attaches earlier runs, asks for batches, survives a failed run, saves and loads the
# client, and stops when the distribution is known well enough.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.ax import quiet

# isort: split
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

SMOKE_TEST = os.environ.get("SMOKE_TEST")  # the tests set it, for a shortened run

# %% [markdown]
# ## The experiment that you already have
#
# A mast sways in the wind, on soil of uncertain stiffness. The search space is your own: one
# parameter is on a log scale, and one is fixed. Ax logs every trial, which `quiet()` hides.


# %%
def sway(wind, stiffness, height):
    """The displacement of the top in mm, from the wind in m/s and the stiffness in MN m/rad."""
    gusts = 1 + 0.6 * np.exp(-(((wind - 16) / 6) ** 2))
    return 1e-3 * gusts * wind**2 * height**2 * (0.05 + 20 / stiffness)


client = Client()
with quiet():
    client.configure_experiment(
        parameters=[
            RangeParameterConfig(
                name="stiffness", parameter_type="float", bounds=(40.0, 1000.0), scaling="log"
            ),
            RangeParameterConfig(name="wind", parameter_type="float", bounds=(0.0, 40.0)),
            ChoiceParameterConfig(name="height", parameter_type="float", values=[30.0]),
        ]
    )
    client.configure_optimization(objective="sway")  # its direction is irrelevant

# %% [markdown]
# ## The line that changes
#
# The strategy needs to know how likely each input is. Inputs are matched to parameters by name, and
# get the same bounds. For a new experiment, `inputs.ax_parameters()` makes the parameters for you.

# %%
inputs = bx.Independent(
    {"wind": stats.weibull_min(2.0, scale=9.0), "stiffness": stats.lognorm(0.35, scale=200.0)},
    bounds={"wind": (0.0, 40.0), "stiffness": (40.0, 1000.0)},
)
client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0))

# %% [markdown]
# ## Earlier runs
#
# The strategy has three stages: `sobol` is a space-filling design until there are four results,
# `core` learns the bulk of the distribution from eight more, and `log` learns its tails. Attached
# runs train the model, and count toward those stages.

# %%
with quiet():
    for wind, stiffness in [(5.0, 200.0), (12.0, 150.0), (20.0, 300.0)]:
        point = {"wind": wind, "stiffness": stiffness, "height": 30.0}
        client.complete_trial(client.attach_trial(point), raw_data={"sway": sway(**point)})

# %% [markdown]
# ## Batches, and a failed run
#
# Each point of a batch is chosen with the earlier ones pending, so they do not cluster. A failed
# point is never suggested again.


# %%
def run_batch(client, size=3):
    with quiet():
        for index, point in client.get_next_trials(max_trials=size).items():
            if index == 5:  # say that this one crashes
                client.mark_trial_failed(index)
            else:
                client.complete_trial(index, raw_data={"sway": sway(**point)})


for _ in range(2):
    run_batch(client)

columns = ["trial_status", "generation_node", "wind", "stiffness", "sway"]
print(client.summarize()[columns].round(1))

# %% [markdown]
# ## Saving and loading
#
# The strategy and its inputs are saved with the client. It loads in any process that has imported
# `botorch_extreme`, and carries on as if it had never stopped.

# %%
with quiet():
    client.save_to_json_file("mast.json")
    client = Client.load_from_json_file("mast.json")

# %% [markdown]
# ## Stopping
#
# `should_stop` is true once the model's estimate of the density's relative error has stayed within
# the tolerance for three results in a row, and `check()` has no warning. Limit the runs too.

# %%
MOST_BATCHES = 1 if SMOKE_TEST else 15

for _ in range(MOST_BATCHES):
    run_batch(client)
    if bx.should_stop(client, tolerance=0.05):
        print("The tolerance is met.")
        break

trials = client.summarize()
print(f"{len(trials)} trials")

# %% [markdown]
# ## The answer
#
# `fit_client` gives the output's distribution, from all completed trials. The simulator here is
# cheap, so four million random runs can check it.

# %%
top = bx.fit_client(client)

wind, stiffness = inputs.sample(20_000 if SMOKE_TEST else 4_000_000, seed=1).numpy().T
brute_force = sway(wind, stiffness, height=30.0)
p, fine = np.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5]), np.geomspace(1e-5, 0.9, 40)

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(wind[:1500], stiffness[:1500], ".", color="0.8", markersize=3)
for node, runs in trials.fillna({"generation_node": "attached"}).groupby("generation_node"):
    left.plot(runs["wind"], runs["stiffness"], "o", markersize=5, label=node)
left.set(xlabel="wind (m/s)", ylabel="stiffness (MN m/rad)")
left.legend()

right.fill_betweenx(fine, *top.band("isf", fine), alpha=0.3, label="95% band")
right.semilogy(top.isf(fine), fine, label=f"{len(trials)} trials")
right.semilogy(np.quantile(brute_force, 1 - p), p, "ko", fillstyle="none", label="brute force")
right.set(xlabel="sway (mm)", ylabel="exceedance probability")
right.legend()
plt.show()

# %% [markdown]
# The same answer comes as an Ax analysis card. Without `display=False`, a notebook shows the card's
# interactive plot. Its subtitle gives any warning about either tail. In its table, `level` is the
# quantile, and `low` and `high` are the ends of its band.

# %%
with quiet():
    (card,) = client.compute_analyses([bx.DistributionAnalysis()], display=False)

print(card.subtitle)
print(card.df.query("tail == 'upper'").round({"level": 1, "low": 1, "high": 1}))

# %% [markdown]
# [The manual](../docs/ax.md) covers SQL storage, constraints and Ax's `Orchestrator`, and lists
# [the strategy's options](../docs/options.md).
