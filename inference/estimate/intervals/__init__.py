"""Estimates, intervals and draws, from a posterior and its mode."""
