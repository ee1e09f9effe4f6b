"""The one traced function that every method calls, and the NumPyro model around it."""
