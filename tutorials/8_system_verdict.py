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
from botorch_extreme import report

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
    budget=5 if SMOKE_TEST else 24,
    quantities=quantities,
    limits=limits,
    seed=0,
    progress=False,
)
verdicts = study.reliability()
print(verdicts.drop(columns="warnings").to_string(float_format="{:.3g}".format))

# %% [markdown]
# The system meets its target, though the overshoot misses its own stricter one. The probability of
# passing any limit is well below the sum of the three, since the same filters tend to fail them.
#
# ## Beside brute force
#
# This circuit has a closed form, so we can test 200,000 filters.

# %%
R, L, C = parts.sample(2000 if SMOKE_TEST else 200_000, seed=1).numpy().T[:, :, None]
t, decay = 1e-6 * np.arange(0, 90, 0.5), R / (2 * L)
frequency = np.sqrt(1 / (L * C) - decay**2)
sine, cosine = (np.exp(-decay * t) * wave(frequency * t) for wave in (np.sin, np.cos))
error = -100 * (cosine + decay / frequency * sine)
fails = [
    error.max(1) > 26,
    abs(error[:, t >= 60e-6]).max(1) > 7,
    (1e3 * sine / (L * frequency)).max(1) > 6.2,
]
print(pd.Series(np.mean([*fails, np.any(fails, axis=0)], axis=1), verdicts.index).to_string())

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
print(f"One resistor in 1,000 takes over {heat.isf(1e-3):.1f} nJ ({low:.1f} to {high:.1f}).")

# %% [markdown]
# ## The report
#
# It opens with the table of verdicts, and records who made it and with what.

# %%
if not SMOKE_TEST:
    units = {"overshoot": "%", "ringing": "%", "inrush": "mA", "voltage": "V", "current": "mA"}
    report.write_html(
        study, "filter.html", title="RLC filter", solver_version="ngspice", units=units
    )
print(f"The verdict on the system: {verdicts.loc['any', 'verdict']}.")
