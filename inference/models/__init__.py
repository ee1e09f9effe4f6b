"""Families of queues, their parameters and priors."""
