"""The adaptive solver, which tabulates a function on intervals (panels) sized to a tolerance.

See docs/background/infinite-servers.md, and `numerics.panel` for a panel's anchor and coordinate z.
"""
