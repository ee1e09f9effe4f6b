"""Turn measured periods into a likelihood's cells, and list how they may have been measured.

A cell is an exact length, or an interval in which a rounded, binned or censored length lies. A
floor is a length below which periods are left out; the likelihood is conditional on exceeding it. A
law's edge is its least possible length, such as a fixed duration.
"""
