"""The grid solver: Laplace inversion by FFT on nested grids, with arrays of fixed shape.

See docs/background/grid-solver.md. Throughout this package, a "rule" is a quadrature rule,
"ringing" is the Gibbs oscillation near a jump, and a "ripple" is a density's own oscillation when
it is made of nearly equal lengths.
"""
