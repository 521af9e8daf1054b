# %% [markdown]
# # The oscillator
#
# The first application of Mohamad and Sapsis (2018) is a mass on a nonlinear spring, pushed by a
# random force:
#
#     x'' + 1.5 x' + F(x) = forcing(t)
#
# The output is the mean of x over 25 units of time. This tutorial turns the random force into a few
# inputs, runs a whole study in one call, and shows how to check its answer.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import botorch_extreme as bx
from botorch_extreme.problems import Oscillator

SMOKE_TEST = os.environ.get("SMOKE_TEST")  # the tests set it, for a shortened run

# %% [markdown]
# ## From a random process to two inputs
#
# A Karhunen-Loève expansion writes the force as a sum of eigenfunctions, with independent standard
# normal coefficients. `Oscillator` builds its own with `bx.KarhunenLoeve.from_covariance`, which
# you can use for any other process.

# %%
oscillator = Oscillator(terms=2)
forcing, inputs = oscillator.forcing, oscillator.inputs
print(f"Inputs: {inputs.names}. Variance kept: {forcing.variance_kept:.0%}.")

examples = inputs.sample(5, seed=0)
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
left.plot(forcing.times, forcing.path(examples).T)
left.set(xlabel="time", ylabel="forcing")
right.plot(forcing.times[::2], oscillator.displacement(examples).T)
right.axhspan(0.5, 1.5, color="0.92")
right.axhspan(-1.5, -0.5, color="0.92")
right.set(xlabel="time", ylabel="displacement x")
plt.show()

# %% [markdown]
# In the grey strips the spring's force is constant, so the mass slides through them. That puts
# kinks in the response, and makes the output far from normal.
#
# With the paper's short correlation time, two terms keep very little of the force's variance. **The
# answer is for the truncated process,** and no band allows for the terms left out. On a problem of
# your own, check `variance_kept`.
#
# ## The study
#
# `estimate` calls the simulator with each input as a keyword.

# %%
BUDGET = 8 if SMOKE_TEST else 50

study = bx.estimate(oscillator, inputs, budget=BUDGET, seed=0, progress=False)
output = study.distribution()
print(study.runs.groupby("stage", sort=False).size().to_string())

# %% [markdown]
# This oscillator takes milliseconds, so brute force can check the answer: a run at each of 65,536
# weighted points that reach the tails.

# %%
points, weights = inputs.integration_points(2048 if SMOKE_TEST else 2**16)
values, weights = oscillator.evaluate(points), weights.numpy()

y = np.linspace(output.ppf(1e-6), output.isf(1e-6), 200)
mass, edges = np.histogram(values, bins=y[::5], weights=weights)
grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 41)] * 2), axis=-1).reshape(-1, 2)

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
contours = left.tricontourf(*grid.T, oscillator.evaluate(grid), 16, cmap="RdBu_r", alpha=0.5)
fig.colorbar(contours, label="output")
for (stage, runs), marker in zip(study.runs.groupby("stage"), "^os", strict=False):
    left.plot(runs["theta1"], runs["theta2"], "k" + marker, markersize=4, label=stage)
left.set(xlabel="theta1", ylabel="theta2")
left.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)

right.fill_between(y, *output.band("pdf", y), alpha=0.3, label="95% band")
right.semilogy(y, output.pdf(y), label=f"{BUDGET} runs")
centres = (edges[1:] + edges[:-1]) / 2
right.semilogy(centres, mass / np.diff(edges), "k.", label="brute force")
right.set(xlabel="output", ylabel="density", ylim=(1e-6, 10))
right.legend()
plt.show()

# %%
p = np.array([1e-2, 1e-3, 1e-4, 1e-5])
truth = np.quantile(values, 1 - p, weights=weights, method="inverted_cdf")
low, high = output.band("isf", p)
table = pd.DataFrame({"quantile": output.isf(p), "low": low, "high": high, "brute force": truth}, p)
print(table.round(3))

# %% [markdown]
# The tail quantiles agree closely. So does the density.
#
# ## Can you trust it, without brute force?
#
# Look at two things. First, `check()` predicts each run from the others. It warns if those
# predictions are poor, or if a tail is extrapolated far beyond the runs. Second, a quantile should
# have converged as runs were added. To see that, call `fit` on the first runs only.

# %%
check = output.check()
print(check)

counts = [BUDGET] if SMOKE_TEST else [20, 30, 40, 50]
answers = [bx.fit(study.runs.head(count), inputs) for count in counts]

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.axhspan(-1.96, 1.96, color="0.92")
left.plot(check.observed, check.errors, "o", markersize=4)
left.set(xlabel="output", ylabel="leave-one-out error (std)")
right.vlines(counts, *np.transpose([each.band("isf", 1e-4) for each in answers]), label="95% band")
right.plot(counts, [each.isf(1e-4) for each in answers], "o")
right.axhline(table.loc[1e-4, "brute force"], color="k", linestyle="--", label="brute force")
right.set(xlabel="runs", ylabel="quantile exceeded once in 10,000")
right.legend()
plt.show()

# %% [markdown]
# The check finds nothing to warn of, and the quantile has hardly moved since 30 runs.
#
# ## What does an extreme look like?
#
# `likeliest_input` gives the most probable input whose output reaches a threshold. One more run
# confirms it.

# %%
quantile = output.isf(1e-4)
theta = output.likeliest_input(quantile)
print({name: round(value, 2) for name, value in theta.items()})
print(f"Quantile {quantile:.3f}. A run at that input gives {oscillator(**theta):.3f}.")

fig, ax = plt.subplots(figsize=(6, 2.6), layout="constrained")
ax.plot(forcing.times, forcing.path(theta), label="forcing")
ax.plot(forcing.times[::2], oscillator.displacement([list(theta.values())])[0], label="x")
ax.set(xlabel="time")
ax.legend()
plt.show()

# %% [markdown]
# `output.plot()` gives the density and both tails as an interactive figure, and
# `botorch-extreme demo` runs this study from a terminal. The manual has more on
# [the oscillator](../docs/oscillator.md), and
# [compares our results with the paper's](../docs/benchmarks.md#the-oscillator).
