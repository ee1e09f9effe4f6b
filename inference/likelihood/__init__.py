"""From periods to a NumPyro model."""
