import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_extreme.inputs import Correlated, Empirical, Independent
from botorch_extreme.inputs.storage import decode_inputs, encode_inputs

MARGINALS = {"b": stats.lognorm(0.3, scale=8.0), "a": stats.poisson(3)}
TABLE = pd.DataFrame(np.random.default_rng(0).lognormal(size=(300, 2)), columns=["H (m)", "h"])


@pytest.mark.parametrize(
    "inputs",
    [
        Independent(MARGINALS, bounds={"b": (3, np.inf)}),
        Correlated(MARGINALS, -0.4, bounds={"a": (1, 6)}),
        Empirical(TABLE * 1e-13),
        Empirical(TABLE, weights=np.arange(300), rate=2.5),
    ],
    ids=lambda inputs: type(inputs).__name__,
)
def test_a_round_trip_is_exact(inputs):
    stored = encode_inputs(inputs)
    twin = decode_inputs(json.loads(json.dumps(stored, allow_nan=False, sort_keys=True)))
    assert (type(twin), twin.names) == (type(inputs), inputs.names)
    assert all(map(torch.equal, twin.integration_points(99), inputs.integration_points(99)))
    assert encode_inputs(twin) == stored


def test_format_one_stays_readable():
    normal = {"family": "scipy", "name": "norm", "parameters": {"loc": 1.0, "scale": 2.0}}
    marginals = [{"name": "x", "distribution": normal, "bounds": [1.0, None]}]
    inputs = decode_inputs({"version": 1, "kind": "independent", "marginals": marginals})
    assert inputs.quantiles([0.5]).item() == pytest.approx(stats.halfnorm(1, 2).median())
    rows = {"shape": [2, 1], "base64": "AAAAAAAA+D8AAAAAAAAEQA==", "crc32": 202902703}
    table = {"kind": "empirical", "names": ["x"], "rows": rows, "weights": None, "rate": None}
    assert decode_inputs({"version": 1, **table}).table["x"].tolist() == [1.5, 2.5]


def test_damage_and_newer_formats_are_refused():
    stored = encode_inputs(Empirical(TABLE))
    with pytest.raises(ValueError, match="Upgrade"):
        decode_inputs(stored | {"version": 99})
    stored["rows"]["base64"] = stored["rows"]["base64"][:-9]
    with pytest.raises(ValueError, match="damaged"):
        decode_inputs(stored)
    stored = encode_inputs(Independent(MARGINALS))
    stored["marginals"][0]["distribution"]["name"] = "describe"
    with pytest.raises(ValueError, match="no distribution named 'describe'"):
        decode_inputs(stored)


def test_a_subclass_is_stored_only_if_it_is_the_same_distribution():
    class Named(Independent):
        pass

    class Mirrored(Independent):
        def from_normal(self, Z):
            return super().from_normal(-Z)

    assert encode_inputs(Named(MARGINALS)) == encode_inputs(Independent(MARGINALS))
    with pytest.raises(ValueError, match="they are of the class Mirrored"):
        decode_inputs(encode_inputs(Mirrored(MARGINALS)))
