"""Coverage-guided fuzzing of the readers of solvers' files, with atheris (`pip install atheris`).

Whatever a file holds, a reader must give a finite number or fail the run. A number that `after`
gives must also stand in the text. Any other error, or a slow read, stops the search and is saved.

    python -m benchmarks.fuzz_readers --seconds 600
"""

import argparse
import math
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris

import botorch_extreme.ax  # noqa: F401  (the libraries are not instrumented)

with atheris.instrument_imports(include=["botorch_extreme"]):
    for module in [name for name in sys.modules if name.startswith("botorch_extreme.tables")]:
        del sys.modules[module]
    from botorch_extreme.study.external.reading.files import read_end
    from botorch_extreme.study.external.reading.numbers import NUMBER, number
    from botorch_extreme.study.external.reading.pick import Pick
    from botorch_extreme.study.external.reading.reader import Reader
    from botorch_extreme.study.results import RunFailed
    from tests.study import test_reading

PICKS = [
    Pick("out", after="max stress"),
    Pick("out", column=2, take="max"),
    Pick("out", column="Fx", take="last", start=0, ends_at=1),
    Pick("out", after="displacements", column=3, take="max_abs", blocks="all"),
    Pick("out", pattern=r"stress\D*?(-?[\d.]+)"),
]
READERS = [Reader(["y"], picks={"y": pick}, fail_on=["fatal"]) for pick in PICKS]
READERS.append(Reader(["force", "moment"], "out"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    folder, corpus = (Path(tempfile.mkdtemp()) for _ in range(2))
    samples = [(0, text) for text, _ in test_reading.STATEMENTS]
    samples += [(kind, text) for text, _ in test_reading.TABLES for kind in (1, 2)]
    samples += [(3, test_reading.STEPS), (4, "stress = 1.5\n"), (1, '{"t": [0, 1], "Fx": [2, 3]}')]
    samples += [(5, text) for text in ("1.5 force\n2 moment\n", "force,moment\n1,2", "[1, 2]")]
    for i, (kind, text) in enumerate(samples):
        (corpus / str(i)).write_bytes(bytes([kind]) + text.encode())

    def read(data: bytes) -> None:
        kind = data[0] % len(READERS) if data else 0
        (folder / "out").write_bytes(data[1:])
        with suppress(RunFailed):
            result = READERS[kind].read(folder, lambda _: None)
            assert kind == len(PICKS) or math.isfinite(result["y"])
            if kind == 0:
                text = read_end(folder / "out")
                found = (NUMBER.match(text, start) for start in range(len(text)))
                assert result["y"] in [number(each[0]) for each in found if each]

    options = [f"-max_total_time={arguments.seconds}", f"-seed={arguments.seed}", "-timeout=5"]
    atheris.Setup([sys.argv[0], str(corpus), *options, f"-artifact_prefix={corpus}."], read)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
