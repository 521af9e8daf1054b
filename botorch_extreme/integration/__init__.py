"""Integration points that are adapted to the tails of a function of the inputs."""
