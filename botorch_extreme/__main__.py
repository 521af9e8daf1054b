"""`python -m botorch_extreme`, the same as the `botorch-extreme` command."""

from botorch_extreme.cli import main

if __name__ == "__main__":
    main()
