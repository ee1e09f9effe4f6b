"""Fit many records that were measured alike: decide on the measurement once, then use arrays.

A cohort is a set of such records, its members. How they were measured is decided on one of them,
the pilot. A table holds their log-probabilities as Chebyshev polynomials over a box, which is a
range in each parameter. A table serves a member if it gives that member's posterior accurately. Any
other record gets a direct fit, which solves the laws for that record alone.
"""
