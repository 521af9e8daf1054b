# %% [markdown]
# # The idea in one dimension
#
# A simulator maps a random input to an output. We want the output's density, far tails included,
# and can afford only a few runs. This tutorial shows in pictures how the criterion of Mohamad and
# Sapsis (2018) chooses them.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy import special, stats

import botorch_extreme as bx

SMOKE_TEST = os.environ.get("SMOKE_TEST")  # the tests set it, for a shortened run

# %% [markdown]
# ## A simulator with a surprise in its tail
#
# The input is a standard normal. The response is mild, except for a steep rise near x = 2.7, which
# about one input in 300 exceeds. The response is monotone, so the true density of the output is the
# input's density divided by the slope.

# %%
inputs = bx.Independent({"x": stats.norm()}, bounds={"x": (-4.5, 4.5)})


def simulate(x):
    return x + 0.3 * np.sin(2 * x) + 4 * special.expit(3 * (x - 2.7))


x = np.linspace(-4.5, 4.5, 361)
y = simulate(x)
density = stats.norm.pdf(x) / np.gradient(y, x)

fig, axes = plt.subplots(1, 3, figsize=(9, 2.6), layout="constrained")
axes[0].plot(x, stats.norm.pdf(x), "k")
axes[0].set(xlabel="x", title="density of the input")
axes[1].plot(x, y, "k")
axes[1].set(xlabel="x", ylabel="y", title="simulator")
axes[2].semilogy(y, density, "k")
axes[2].set(xlabel="y", title="density of the output")
plt.show()

# %% [markdown]
# ## Two bounds, and their two densities
#
# Fit a Gaussian process to five runs. With its mean m and standard deviation s, the simulator
# plausibly lies between m - 1.96 s and m + 1.96 s. Propagate the random input through each bound,
# and you get two densities of the output, f- and f+. Where they agree, little is left to learn.
#
# The hyperparameters are fixed here, so that only the runs change from picture to picture.


# %%
def fit(X):
    Y = torch.from_numpy(simulate(X.numpy()))
    kernel = ScaleKernel(MaternKernel(nu=2.5))
    kernel.outputscale, kernel.base_kernel.lengthscale = 4.0, 0.4
    scaling = Normalize(1, bounds=inputs.bounds)
    noise = torch.full_like(Y, 1e-4)
    return SingleTaskGP(X, Y, noise, covar_module=kernel, input_transform=scaling).eval()


def draw_bounds(ax, model, X):
    with torch.no_grad():
        posterior = model.posterior(torch.from_numpy(x).view(-1, 1, 1))
    m, s = posterior.mean.flatten(), posterior.variance.sqrt().flatten()
    ax.plot(x, y, "k--", linewidth=1, label="truth")
    ax.plot(x, m - 1.96 * s, "C0", label="m - 1.96 s")
    ax.plot(x, m + 1.96 * s, "C3", label="m + 1.96 s")
    ax.plot(X, simulate(X.numpy()), "ko", markersize=4, label="runs")
    ax.set(xlabel="x", ylabel="y", ylim=(-8, 11))


def draw_densities(ax, model):
    outputs = np.linspace(-8, 11, 400)
    lower, upper = bx.OutputDistribution(model, inputs).envelope()
    below, above = (np.maximum(side.pdf(outputs), 1e-7) for side in (lower, upper))
    ax.semilogy(y, density, "k--", linewidth=1, label="truth")
    ax.semilogy(outputs, below, "C0", label="f-")
    ax.semilogy(outputs, above, "C3", label="f+")
    ax.fill_between(outputs, below, above, color="0.88")
    ax.set(xlabel="y", ylabel="density", ylim=(1e-6, 3))


X = torch.tensor([[-2.5], [-1.2], [0.0], [1.0], [2.2]], dtype=torch.double)
model = fit(X)

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
draw_bounds(left, model, X)
draw_densities(right, model)
left.legend()
right.legend()
plt.show()

# %% [markdown]
# The densities roughly agree in the core, and differ by orders of magnitude in both tails. Their
# spikes come from places where a bound is flat, so that many inputs give nearly the same output.
#
# ## Where Q sends the next run
#
# The criterion Q measures the distance between the two densities:
#
# | criterion | Q | learns |
# |---|---|---|
# | `qPdfL2` | ½ ∫ (f+ - f-)² dy | the core of the distribution |
# | `qLogPdfL1` | ½ ∫ abs(log f+ - log f-) dy, which the grey area above shows | the tails as well |
#
# To score a candidate, pretend that it was run and returned m. The mean is unchanged, s shrinks
# around the candidate, and Q changes. The next run goes where Q would be smallest. BoTorch
# maximises, so the acquisition functions return -Q.

# %%
candidates = torch.from_numpy(x).view(-1, 1, 1)  # 361 batches of one point with one input

fig, axes = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
for ax, criterion in zip(axes, [bx.qPdfL2, bx.qLogPdfL1], strict=True):
    with torch.no_grad():
        Q = -criterion(model, inputs)(candidates).numpy()
    ax.plot(x, Q)
    ax.plot(x[Q.argmin()], Q.min(), "C1*", markersize=14)
    for run in X.flatten():
        ax.axvline(run, color="0.8", zorder=0)
    ax.set(xlabel="candidate x", ylabel="Q", title=criterion.__name__)
plt.show()

# %% [markdown]
# A run on top of an old one (the grey lines) teaches next to nothing, so Q stays high. The core
# criterion fills a gap among the likely inputs. The log criterion goes out to rare inputs, since on
# a log axis that is where the densities differ most.
#
# ## Run, refit, repeat

# %%
STEPS = 3 if SMOKE_TEST else 12

fig, axes = plt.subplots(3, 2, figsize=(9, 7.5), layout="constrained")
rows = iter(axes)
for step in range(1, STEPS + 1):
    with torch.no_grad():
        best = bx.qLogPdfL1(model, inputs, seed=step)(candidates).argmax()
    X = torch.cat([X, candidates[best]])
    model = fit(X)
    if step % (STEPS // 3) == 0:
        left, right = next(rows)
        draw_bounds(left, model, X)
        draw_densities(right, model)
        left.set_title(f"{len(X)} runs", loc="left")
plt.show()

print("Runs chosen:", X[5:].flatten().numpy().round(2))

# %% [markdown]
# The runs find the rise, and the two densities converge to the truth. The first model knew nothing
# of that rise, and the truth lay outside its bounds. f- and f+ steer the runs, but they are not a
# confidence band.
#
# ## The answer
#
# For the answer, give the same runs to the package's own model, `ExtremeGP`, which selects its
# kernel and transforms from them. `OutputDistribution` works like a frozen SciPy distribution, and
# adds 95% confidence bands.

# %%
model = bx.ExtremeGP(X, torch.from_numpy(simulate(X.numpy())), inputs=inputs)
output = bx.OutputDistribution(model, inputs)
for p in (1e-2, 1e-3, 1e-4):
    low, high = output.band("isf", p)
    truth = simulate(stats.truncnorm(-4.5, 4.5).isf(p))
    print(f"p = {p:.0e}: {output.isf(p):.3f}, band {low:.3f} to {high:.3f}, truth {truth:.3f}")

# %% [markdown]
# [`estimate`](../docs/studies.md) does all of this in one call: a space-filling design, then the
# core criterion, then the log criterion. In [the next tutorial](2_botorch_loop.ipynb) you write the
# loop yourself, with your own model.
