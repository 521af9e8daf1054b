# %% [markdown]
# # From whole curves to a verdict on a system
#
# A filter's specification has three limits on its response to a step of 1 V: the overshoot, the
# ringing that is left after 60 µs, and the inrush current. Its components have tolerances. The
# customer accepts that one filter in a hundred passes *any* of the limits.
#
# The solver is the circuit simulator [ngspice](https://ngspice.sourceforge.io), which must be
# installed. We hand the study its whole curves, and state the limits on formulas of them.

# %%
import os
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import botorch_extreme as bx

SMOKE_TEST = os.environ.get("SMOKE_TEST")  # the tests set it, for a shortened run

parts = bx.Independent(
    {
        "resistance": stats.norm(100, 5),
        "inductance": stats.lognorm(0.07, scale=1e-3),
        "capacitance": stats.lognorm(0.1, scale=1e-7),
    }
)

# %% [markdown]
# ## The simulator
#
# A pandas Series is a curve over its index. ngspice chooses its own time steps, so the runs need
# not share that index.

# %%
DECK = """A step into a series RLC filter
V1 in 0 PULSE(0 1 0 1n 1n 1 2)
R1 in mid {resistance}
L1 mid out {inductance}
C1 out 0 {capacitance}
.control
set wr_singlescale
tran 0.1u 150u
wrdata step.dat v(out) i(V1)
quit
.endc
.end
"""


def simulate(**values):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "filter.cir").write_text(DECK.format(**values))
        subprocess.run(["ngspice", "-b", "filter.cir"], cwd=folder, capture_output=True, check=True)
        seconds, volts, amperes = np.loadtxt(Path(folder, "step.dat"), unpack=True)
    time = 1e6 * seconds
    return {"voltage": pd.Series(volts, time), "current": pd.Series(-1e3 * amperes, time)}


# %% [markdown]
# ## The quantities and their limits
#
# Each limit may have a target of its own, and `"any"` holds that of the system. The runs go to the
# limits that matter to these verdicts.

# %%
quantities = {
    "overshoot": "100 * (max(voltage) - 1)",
    "ringing": "100 * max(abs(voltage[60:] - 1))",
    "inrush": "max(current)",
}
limits = {
    "overshoot": bx.Limit(upper=26, probability=1e-3),
    "ringing": bx.Limit(upper=7),
    "inrush": bx.Limit(upper=6.2),
    "any": bx.Limit(probability=1e-2),
}
study = bx.estimate(
    simulate,
    parts,
    budget=5 if SMOKE_TEST else 36,
    quantities=quantities,
    limits=limits,
    seed=0,
    progress=False,
)
verdicts = study.reliability()
print(verdicts.drop(columns="warnings").to_string(float_format="{:.3g}".format))

# %% [markdown]
# The system meets its target, though the overshoot misses its own stricter one. The probability of
# passing any limit is below the sum of the three, since the same filters tend to fail them. With
# too few runs a verdict is "undecided": either the band spans the target, or the column `warnings`
# says what is in doubt.
#
# ## Beside brute force
#
# This circuit has a closed form, so we can test a quarter of a million filters. The solver's time
# steps understate the ringing a little, which makes that limit's probability about 5% lower.


# %%
def fails(R, L, C):
    t, decay = np.arange(0, 90, 0.5), R / (2 * L)
    frequency = np.sqrt(1 / (L * C) - decay**2 + 0j)  # imaginary, if it is overdamped
    sine, cosine = (np.exp(-1e-6 * decay * t) * f(1e-6 * frequency * t) for f in (np.sin, np.cos))
    error = -100 * (cosine + decay / frequency * sine).real
    current = 1e3 * (sine / (L * frequency)).real
    each = [error.max(1) > 26, abs(error[:, t >= 60]).max(1) > 7, current.max(1) > 6.2]
    return np.array([*each, np.any(each, axis=0)])


X, weights = parts.integration_points(2**11 if SMOKE_TEST else 2**18)
failed = np.hstack([fails(*block.numpy().T[:, :, None]) for block in X.split(2**13)])
print(pd.Series(failed @ weights.numpy(), verdicts.index).to_string(float_format="{:.3g}".format))

# %% [markdown]
# ## What a failing filter looks like
#
# A curve has quantiles at each instant. With the likeliest input that passes a limit, it also gives
# the response of a typical failing filter.

# %%
voltage = study.distribution("voltage")
failing = study.distribution("overshoot").likeliest_input(20 if SMOKE_TEST else 26)

fig, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.fill_between(voltage.index, voltage.ppf(0.01), voltage.isf(0.01), alpha=0.3, label="1% to 99%")
ax.plot(voltage.ppf(0.5), label="median")
ax.plot(voltage.predict(failing), "r", label="likeliest to overshoot too far")
ax.axhline(1.26, color="k", linestyle=":", label="limit")
ax.set(xlabel="time (µs)", ylabel="voltage (V)")
ax.legend()
plt.show()

# %% [markdown]
# ## A question that comes afterwards
#
# Any other formula of the curves and the inputs needs no new runs. Here is the energy that the
# resistor takes in one step.

# %%
heat = study.distribution("resistance * integral(current**2) / 1000")
low, high = heat.band("isf", 1e-3)
print(f"One resistor in 1,000 takes over {heat.isf(1e-3):.2f} nJ ({low:.2f} to {high:.2f}).")

# %% [markdown]
# ## The report
#
# `report.write_html(study, "filter.html", title="RLC filter", units={"inrush": "mA"})`, from
# `botorch_extreme`, writes a page that opens with the table of verdicts, and records who made it
# and with what.

# %%
print(f"The verdict on the system: {verdicts.loc['any', 'verdict']}.")
