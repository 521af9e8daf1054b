"""A solver that is a program: its process, its input files and its result."""
