"""The table of runs, what is learned from its failures, and the models that are fitted to it."""
