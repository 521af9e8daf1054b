"""Keeping a study's runs: the journal, the run store and resuming."""
