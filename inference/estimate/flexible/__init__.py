"""Fits with many coefficients: a rate that varies, or a service law of free form."""
