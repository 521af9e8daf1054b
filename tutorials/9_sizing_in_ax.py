# %% [markdown]
# # Sizing a structure in an Ax loop
#
# A steel tube of 4 m carries a sign. We want the lightest tube that yields in no more than one
# storm in 10,000, and that sways too far in no more than one in 100. The diameter and the wall are
# ours to choose. The wind, the ground and the steel's strength are not.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import botorch_extreme as bx
from botorch_extreme.ax import quiet

# isort: split
from ax.api.client import Client

SMOKE_TEST = os.environ.get("SMOKE_TEST")  # the tests set it, for a shortened run

inputs = bx.Independent(
    {
        "diameter": bx.Design(100, 300),  # mm
        "wall": bx.Design(3, 12, cov=0.03),  # mm; the simulator gets it as it is rolled
        "ground": bx.Categorical({"firm": 0.9, "soft": 0.1}),
        "wind": stats.gumbel_r(25, 2.5),  # m/s
        "strength": stats.lognorm(0.07, scale=390),  # MPa
    }
)


def simulate(diameter, wall, ground, wind, strength):
    force, area = 3.0 * wind**2, np.pi * wall * (diameter - wall)
    inertia = area * (diameter**2 + (diameter - 2 * wall) ** 2) / 16
    return {
        "mass": 7.85e-6 * 4000 * area,
        "usage": force * 4000 * diameter / (2 * inertia * strength),
        "sway": force * 4000**3 / (3 * 210e3 * inertia) * np.where(ground == "soft", 1.4, 1.0),
    }


# %% [markdown]
# ## The loop
#
# It is an ordinary Ax loop, with an objective, outcome constraints, and a parameter constraint that
# keeps the wall from buckling. Ax cannot know how often a constraint may fail, so the strategy gets
# that as `limits`.

# %%
limits = {
    "usage": bx.Limit(upper=1, probability=1e-4),
    "sway": bx.Limit(upper=60, probability=1e-2),
}
client = Client()
client.configure_experiment(inputs.ax_parameters(), ["diameter - 40 * wall <= 0"])
client.configure_optimization(objective="-mass", outcome_constraints=["usage <= 1", "sway <= 60"])
client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0, limits=limits))

with quiet():
    for _ in range(7 if SMOKE_TEST else 36):
        for index, point in client.get_next_trials(max_trials=1).items():
            results = {name: float(value) for name, value in simulate(**point).items()}
            client.complete_trial(index, raw_data=results)

# %% [markdown]
# ## The design
#
# Ax's `get_best_parameterization` would return the lightest trial that had a mild enough wind,
# and it warns of that. `best_design` gives the lightest design for which the whole band of each
# probability meets its target.

# %%
best = bx.best_design(client)
print(best.values, f"{best.cost:.1f} kg: {best.verdict}")
print(best.reliability[["probability", "low", "high", "target"]].head(2))

# %% [markdown]
# This simulator is cheap, so we can build that design four million times.

# %%
rng, count = np.random.default_rng(0), 10_000 if SMOKE_TEST else 4_000_000
built = simulate(
    best.values["diameter"],
    best.values["wall"] * rng.normal(1, 0.03, count),
    rng.choice(["firm", "soft"], count, p=[0.9, 0.1]),
    stats.gumbel_r.rvs(25, 2.5, size=count, random_state=rng),
    stats.lognorm.rvs(0.07, scale=390, size=count, random_state=rng),
)
print(f"usage {np.mean(built['usage'] > 1):.2g}, sway {np.mean(built['sway'] > 60):.2g}")

# %% [markdown]
# ## What another diameter would do
#
# `given` fixes some inputs, and `fragility` follows a probability over one. The runs were chosen
# for the best design, so the band is narrowest there.

# %%
usage = bx.fit_client(client, output="usage").given(wall=best.values["wall"])
diameters = best.values["diameter"] * np.linspace(0.8, 1.0, 3 if SMOKE_TEST else 9)
table = usage.fragility("sf", 1, values=diameters.clip(100)).table

fig, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.fill_between(table.index, table["low"], table["high"], alpha=0.3, label="95% band")
ax.plot(table["estimate"], label="probability of yielding")
ax.axhline(1e-4, color="k", linestyle=":", label="target")
ax.set(xlabel="diameter (mm)", yscale="log")
ax.legend()
plt.show()
