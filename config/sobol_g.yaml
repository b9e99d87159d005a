# Table 1 of Lamboni (2023), with the paper's own estimator and sizes: 80 million runs, and 3 GB on disk.
# `direct: {runs: 1000000}` is more precise, and takes a hundredth of the runs.
inputs:
  x1: &unit {distribution: uniform, low: 0, high: 1}
  x2: *unit
  x3: *unit
  x4: *unit
  x5: *unit
  x6: *unit
  x7: *unit
  x8: *unit
  x9: *unit
  x10: *unit
model:
  python: models/sobol_g.py:sobol_g
methods:
  direct: {estimator: paired, m1: 1000, m: 2000, M: 2000}
kernels:
  - l1
  - quadratic
  - {name: gaussian, alpha: 0.125}
  - {name: laplacian, alpha: 0.25}
  - {name: exponential, alpha: 1.4142135623730951}  # does not converge, and the report says so
