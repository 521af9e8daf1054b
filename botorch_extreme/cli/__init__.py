"""The `botorch-extreme` command, its study files and its demos."""

from botorch_extreme.cli.commands import app as app
from botorch_extreme.cli.commands import main as main
