"""Finds the best place for one run, among those where a run is allowed."""
