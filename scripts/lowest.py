"""Print the lower bounds in pyproject.toml as exact constraints, for `make test-lowest`."""

import re
import tomllib
from pathlib import Path

USERS_EXTRAS = ("dask", "formats", "slurm", "capytaine", "sql")

if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    extras = [line for name in USERS_EXTRAS for line in project["optional-dependencies"][name]]
    for line in project["dependencies"] + extras:
        print(re.sub(r">=([^,]+).*", r"==\1", line))
