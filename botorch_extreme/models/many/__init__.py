"""Models for many inputs, and for results that carry their derivatives."""
