"""Tables of measurements: how they are read, resampled and fitted."""
