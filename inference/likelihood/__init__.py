"""The likelihoods, behind one traced function `log_terms`, and the NumPyro model around them."""
