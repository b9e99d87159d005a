# The figure of Lamboni (2023): two outputs of two correlated inputs, over a sweep of their correlation.
sweep:
  rho: [-0.9, -0.6, -0.3, 0, 0.3, 0.6, 0.9]
inputs:
  x1: {distribution: normal, mean: 0, std: 1}
  x2: {distribution: normal, mean: 0, std: 1}
dependence:
  copula: gaussian
  correlation: [[x1, x2, "{{rho}}"]]
model:
  python: models/vector.py:vector
methods:
  direct: {runs: 1000000}
standardise: false  # the paper weighs the outputs by their own sizes
kernels:
  - quadratic
  - l1
  - {name: gaussian, alpha: 0.025}                 # 1 / (4 Tr V), with the trace at rho = 0
  - {name: laplacian, alpha: 0.15811388300841897}  # 1 / sqrt(4 Tr V)
