"""Probabilities and moments of a normal vector on the positive orthant.

The orthant is the region where every coordinate is positive. Callers use `probabilities` and
`moments`, which choose a method by the dimension:

    two, three    closed forms in two and three dimensions, from the integrals in `wedges`
    slices        a quadrature for the cases where those closed forms lose their accuracy
    lattice       four dimensions or more, with the importance sampler of `tilting`

These modules share some words. A coordinate's `limit` is its mean in standard deviations, so that
on its own it is positive with probability cdf(limit). The `spread` of a correlation r is
sqrt(1 - r²), the standard deviation of one coordinate given the other.
"""
