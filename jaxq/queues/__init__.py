"""Queues: they check their parameters and hand out laws and simulations."""
