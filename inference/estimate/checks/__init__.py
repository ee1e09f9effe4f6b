"""Tests of whether the model fits, and of whether the data identifies its parameters."""
