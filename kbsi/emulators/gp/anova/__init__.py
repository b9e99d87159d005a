"""A Gaussian process with an ANOVA kernel.

Each input has a basis φ_j of zero-mean functions, and the kernel is

    k(x, x') = constant + Σ_j A_j + scale Π_j (1 + B_j) + trend,

where A_j and B_j are Σ_p λ_jp φ_jp(x_j) φ_jp(x'_j), each with a spectrum λ of its own. The spectra are
learned, so each input can be smooth, kinked or idle, alone or in interactions. Every term is a product over
the inputs, so conditional expectations need only one-dimensional integrals.
"""
