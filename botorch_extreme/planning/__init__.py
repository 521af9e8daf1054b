"""Choosing the next run, and deciding when to stop. Nothing here needs Ax."""
