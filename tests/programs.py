"""The programs that some tests need."""

import os
import shutil

import pytest


def needed(*names, path=None):
    """The first of these programs that is installed. With none, skip the test; in CI, fail it."""
    found = next(filter(None, (shutil.which(name, path=path) for name in names)), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"This test needs {names[0]}.")
    return found
