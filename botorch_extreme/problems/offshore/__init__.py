"""Wave loads on a fixed platform."""
