"""Numba functions on plain arrays.

Start with `compiler`, which explains the decorators and casts such as `signed`, and `lanes`, which
explains the vectors and the indices `k >> 3` and `k & 7`. `records` gives the arrays' shapes.

Short names follow the formulas. There are n rows, p numeric columns and K components. The index k
is a component, t is a row's place in the current batch of rows, and i and j are usually columns.
A name that ends in `_at` is an index into a flat buffer.
"""
