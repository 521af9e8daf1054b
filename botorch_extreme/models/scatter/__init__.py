"""The parts of `StochasticGP`: shapes of scatter, their variational fit, and its predictions."""
