"""The kernels and their parameters.

A kernel sees AF values of shape (..., T, N, w): T targets of w components each. A target is one output
(w = 1) or the joint vector (T = 1). Kernels give k(r, r') - k(0, 0), their "excess", because forming
that difference afterwards would lose its digits when α is small.
"""
