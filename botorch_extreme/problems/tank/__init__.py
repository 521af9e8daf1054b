"""A particle (SPH) wave tank on PySPH, and the runs that were recorded in it."""
