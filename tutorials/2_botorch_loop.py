# %% [markdown]
# # A plain BoTorch loop, with your own model
#
# The criteria are ordinary BoTorch acquisition functions. Here they run on a stock `SingleTaskGP`,
# through the stock `optimize_acqf`, with no Ax. They ask one thing of the model: it takes inputs in
# physical units, in the order of `inputs.names`, so any scaling belongs in its transforms.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import botorch_extreme as bx

SMOKE_TEST = os.environ.get("SMOKE_TEST")  # the tests set it, for a shortened run

# %% [markdown]
# ## The problem
#
# A moored buoy heaves in waves of random height and period. It resonates at 6 s, so its largest
# motions need a high wave and an unusually short period together.

# %%
inputs = bx.Independent(
    {"height": stats.rayleigh(scale=1.5), "period": stats.lognorm(0.2, scale=9.0)},
    bounds={"height": (0.0, 9.0), "period": (4.0, 18.0)},
)


def heave(X):
    """From n x 2 heights and periods to the n x 1 amplitudes of the motion, in metres."""
    height, ratio = X[:, :1], 6.0 / X[:, 1:]
    return height / 2 / torch.sqrt((1 - ratio**2) ** 2 + (0.4 * ratio) ** 2)


print(inputs.names, inputs.bounds, sep="\n")

# %% [markdown]
# ## Your model
#
# Any input transform that maps each point to one point will do, as will a `Log` outcome transform,
# known noise, a `ModelListGP` or a fully Bayesian model.


# %%
def fit_model(X, Y):
    model = SingleTaskGP(
        X, Y, input_transform=Normalize(2, bounds=inputs.bounds), outcome_transform=Standardize(1)
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


# %% [markdown]
# ## The loop
#
# Start from a few random inputs. Learn the core with `qPdfL2`, then the tails with `qLogPdfL1`.
# Each step chooses two runs jointly. A new `seed` at each step draws new integration points.

# %%
CORE_STEPS, TAIL_STEPS = (1, 1) if SMOKE_TEST else (3, 12)
SEARCH = {"num_restarts": 2 if SMOKE_TEST else 4, "raw_samples": 32 if SMOKE_TEST else 128}

torch.manual_seed(0)  # optimize_acqf draws its starting points at random
X = inputs.sample(6, seed=0)
Y = heave(X)

for step, criterion in enumerate([bx.qPdfL2] * CORE_STEPS + [bx.qLogPdfL1] * TAIL_STEPS):
    acqf = criterion(fit_model(X, Y), inputs, seed=step)
    new_X, _ = optimize_acqf(acqf, inputs.bounds, q=2, **SEARCH)
    X, Y = torch.cat([X, new_X]), torch.cat([Y, heave(new_X)])

model = fit_model(X, Y)
print(f"{len(X)} runs")

# %% [markdown]
# ## The answer, beside brute force
#
# This simulator is cheap, so four million random runs can check the answer.

# %%
motion = bx.OutputDistribution(model, inputs, name="heave")

samples = inputs.sample(20_000 if SMOKE_TEST else 4_000_000, seed=1)
brute_force = heave(samples).flatten().numpy()

p = np.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
quantile, (low, high) = motion.isf(p), motion.band("isf", p)
truth = np.quantile(brute_force, 1 - p)
print(
    pd.DataFrame({"quantile": quantile, "low": low, "high": high, "brute force": truth}, p).round(2)
)

# %%
grid = torch.cartesian_prod(*(torch.linspace(*ends, 60) for ends in inputs.bounds.T))
first_tail_run = 6 + 2 * CORE_STEPS

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(*samples[:1500].T, ".", color="0.8", markersize=3, label="random inputs")
left.clabel(left.tricontour(*grid.T, heave(grid).flatten(), [2, 4, 6, 8], colors="0.4"))
left.plot(*X[:first_tail_run].T, "C0s", markersize=5, label="early runs")
left.plot(*X[first_tail_run:].T, "C3o", markersize=5, label="tail runs", clip_on=False)
left.set(xlabel="height (m)", ylabel="period (s)", title="contours of heave (m)")
left.legend(loc="upper right", fontsize="small")

fine = np.geomspace(1e-5, 0.9, 40)
right.fill_betweenx(fine, *motion.band("isf", fine), alpha=0.3, label="95% band")
right.semilogy(motion.isf(fine), fine, label=f"{len(X)} runs")
right.semilogy(truth, p, "ko", fillstyle="none", label="brute force")
right.set(xlabel="heave (m)", ylabel="exceedance probability")
right.legend()
plt.show()

# %% [markdown]
# The tail runs leave the cloud of likely inputs, for both ends of the distribution. Some follow the
# resonance out to high waves. Many line up at a height of zero, to pin down the lower edge.
# If only large motions matter to you, say so with a `focus`.
#
# ## Pending runs, and one threshold
#
# `X_pending` holds runs that are under way, so that the next one does not duplicate them. `focus`
# restricts the criterion to a range of the output. `(6, inf)` is a tail. `(6, 6)` is a threshold:
# only the probability of exceeding 6 m matters, so the runs land near that contour.

# %%
pending = None
for _ in range(2):
    acqf = bx.qLogPdfL1(model, inputs, focus=(6.0, 6.0), X_pending=pending)
    new_X, _ = optimize_acqf(acqf, inputs.bounds, q=1, **SEARCH)
    pending = new_X if pending is None else torch.cat([pending, new_X])

chosen = torch.cat([pending, heave(pending)], dim=1)
print(pd.DataFrame(chosen.numpy(), columns=[*inputs.names, "heave"]).round(2))

# %% [markdown]
# `SingleTaskGP` always allows for some noise, so it does not quite interpolate a deterministic
# simulator. The package's own `bx.ExtremeGP(X, Y, inputs=inputs)` does, and selects its kernel and
# transforms. It can replace `fit_model` above. [The manual](../docs/botorch.md) has every option.
