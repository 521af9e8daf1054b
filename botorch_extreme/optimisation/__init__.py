"""The cheapest design that meets its limits, under the surrogates of a study."""
