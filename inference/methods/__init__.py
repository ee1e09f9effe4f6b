"""From a NumPyro model to estimates, and checks on them."""
