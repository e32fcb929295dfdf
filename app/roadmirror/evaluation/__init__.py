"""Whether the model is worth running on a user's own city: trials, verdict and report."""
