# %% [markdown]
# # From a buoy's record to the 50-year crest
#
# A deck must clear the highest wave crest of 50 years. Two things decide that crest: which sea
# states occur, and what the waves happen to do in each. A simulator of three hours of sea is
# therefore **stochastic**: the same height and period give another highest crest for each seed.
#
# We find the 50-year crest from ten years of sea states and 120 runs, and check it by brute force.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal, stats

import botorch_extreme as bx

SMOKE_TEST = os.environ.get("SMOKE_TEST")  # the tests set it, for a shortened run
RATE = 2922  # sea states of three hours in a year

# %% [markdown]
# ## The record
#
# We make up ten years from a buoy, so that the truth is known. At this site the significant wave
# height `hs` has a Weibull distribution, and the peak period `tp` is log-normal given the height.
# Each sea state resembles the last, so the high ones come in storms.

# %%
site = bx.Conditional(
    {
        "hs": stats.weibull_min(1.5, loc=0.4, scale=2.6),
        "tp": {
            "distribution": "lognormal",
            "mean": "5.2 + 2.1 * sqrt(hs)",
            "cov": "0.06 + 0.16 * exp(-0.3 * hs)",
        },
    }
)
noise = np.random.default_rng(0).normal(size=((1 if SMOKE_TEST else 10) * RATE, 2))
scores = signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], noise, axis=0)
record = pd.DataFrame(site.from_normal(scores).numpy(), columns=site.names)

# %% [markdown]
# From here on we know only the record. `Fitted` follows it in the core, and carries its tails on.
# It also holds other distributions that fit the record as well, and they fan out past the data.

# %%
sea = bx.Fitted(record, rate=RATE)
print("Warnings:", sea.check(1 / (50 * RATE)))

chances = np.geomspace(0.1, 1e-6, 30)
fig, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
fan = np.transpose([each.quantiles(1 - chances)[:, 0] for each in sea.plausible])
ax.semilogy(fan, chances, color="C0", alpha=0.12, linewidth=1)
ax.plot(sea.quantiles(1 - chances)[:, 0], chances, "C0", label="the fit")
ax.plot(site.quantiles(1 - chances)[:, 0], chances, "k:", label="the truth")
top = record["hs"].nlargest(len(record) // 10)
ax.plot(top, (np.arange(len(top)) + 0.5) / len(record), "C1.", markersize=3, label="the record")
ax.set(xlabel="hs (m)", ylabel="probability of exceedance", xlim=(4, 24))
ax.legend()
plt.show()

# %% [markdown]
# ## The simulator
#
# Linear crests have a Rayleigh distribution, so the highest of many can be drawn in one step.
# Second-order theory then raises it. This is cheap enough for brute force; yours would take hours.


# %%
def highest_crest(hs, tp, seed):
    chance = np.random.default_rng(seed).random(np.shape(hs))
    waves = 10800 / (0.78 * tp)
    linear = hs * np.sqrt(-np.log(-np.expm1(np.log(chance) / waves)) / 8)
    wavenumber = (2 * np.pi / tp) ** 2 / 9.81
    return linear + wavenumber * linear**2 / 2


print([round(float(highest_crest(12.0, 13.0, seed)), 1) for seed in range(6)])

# %% [markdown]
# ## The study
#
# `stochastic=True` models that scatter. The function takes a `seed`, so each run gets its own. The
# focus follows the current estimate of the 50-year crest.

# %%
study = bx.estimate(
    highest_crest,
    sea,
    budget=16 if SMOKE_TEST else 120,
    stochastic=True,
    focus=bx.Quantile(sf=1 / (50 * RATE)),
    seed=0,
    progress=False,
)
runs, contour = study.runs, sea.contour(50, rate=RATE)

fig, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(*sea.sample(2000, seed=0).T, ".", color="0.8", markersize=2, label="sea states")
ax.fill(contour["hs"], contour["tp"], fill=False, label="50-year contour")
dots = ax.scatter(runs["hs"], runs["tp"], c=runs["output"], s=16, zorder=3, label="runs")
fig.colorbar(dots, label="highest crest (m)")
ax.set(xlabel="hs (m)", ylabel="tp (s)")
ax.legend(loc="lower right")
plt.show()

# %% [markdown]
# Many runs lie inside the environmental contour: a sea state that is less rare, with an unlucky
# wave, gives the 50-year crest more often than the rarest one does. Others lie beyond it, where the
# true sea may reach.
#
# ## Beside brute force
#
# Brute force simulates every sea state of 5,000 years at the true site. We also give the crest
# from the same runs without `stochastic=True`, which is that of the mean response.

# %%
YEARS = 100 if SMOKE_TEST else 5000

highest = [
    np.sort(highest_crest(*site.sample(100 * RATE, seed=k).T.numpy(), seed=[k, 1]))[-1000:]
    for k in range(YEARS // 100)
]
ranked = np.sort(np.concatenate(highest))[::-1][:YEARS]
periods = YEARS / np.arange(1, YEARS + 1)

crest, mean_only = study.distribution(), bx.fit(runs, sea)
low, high = crest.band("return_level", 50)
print(f"the study:         {crest.return_level(50):.1f} m ({low:.1f} to {high:.1f})")
print(f"brute force:       {ranked[YEARS // 50 - 1]:.1f} m")
print(f"the mean response: {mean_only.return_level(50):.1f} m")

years = np.geomspace(1, 90, 30)
fig, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.fill_between(years, *crest.band("return_level", years), alpha=0.2, label="95% band")
ax.semilogx(years, crest.return_level(years), label="the study")
ax.plot(periods[periods <= 90], ranked[periods <= 90], "k:", label="brute force")
ax.plot(years, mean_only.return_level(years), "--", label="the mean response")
ax.set(xlabel="return period (years)", ylabel="crest (m)")
ax.legend()
plt.show()

# %% [markdown]
# The mean response is too low, which is the unsafe side. Its check says so. The check of the
# stochastic model tests the shape of the fitted scatter against the runs.

# %%
print(mean_only.check(), crest.check(), sep="\n\n")

# %% [markdown]
# ## More runs, or more years?
#
# The band has a part that more runs would cure, and a part that only a longer record would. We also
# count each storm once, however long it lasts, and ask what waves 5% higher would do.

# %%
for source in ("runs", "data"):
    low, high = crest.band("return_level", 50, source=source)
    print(f"the band from the {source}: {low:.1f} to {high:.1f} m")
print(f"by storm: {crest.return_level(50, by='storm'):.1f} m")
print(f"with waves 5% higher: {crest.what_if(scale={'hs': 1.05}).return_level(50):.1f} m")

# %% [markdown]
# ## The highest crest of a lifetime
#
# The 50-year crest is exceeded at least once in a life of 20 years with a probability of 33%.
# `maximum` gives the whole distribution of the highest crest in that time. It takes the sea states
# as independent. They come in storms, so this errs on the safe side. A question that reaches past
# ten times the record's length gets a warning.

# %%
lifetime = crest.maximum(20 * RATE)
low, high = lifetime.band("ppf", 0.8)
print(
    f"With 80% probability, no crest exceeds {lifetime.ppf(0.8):.1f} m ({low:.1f} to {high:.1f})."
)
