"""Predict quantities of the fitted queue, at its own or at changed parameters."""
