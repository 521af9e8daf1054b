"""Each output of any BoTorch model, as the criteria and the answer need it."""
