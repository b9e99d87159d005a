"""A Gaussian process with a learned metric.

With u the standardised inputs, the kernel is

    k(u, u') = 1 + scale Matérn_5/2(|M (u - u')|),      M = [diag(1 / lengths); projection].

The projection has a few rows. It lets the output change fast along a few combinations of the inputs, as a
simulator's often does, and slowly across them.

The ridge form is the sum of two such terms instead: one with the diagonal alone, and one with a single row.
"""
