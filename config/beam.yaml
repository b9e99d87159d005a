# Which of a cantilever's 24 segments must be machined precisely? Gradients answer that from 16 runs.
inputs:
  h1: &height {distribution: normal, mean: 0.1, std: 0.004, unit: m}   # h1 is at the wall
  h2: *height
  h3: *height
  h4: *height
  h5: *height
  h6: *height
  h7: *height
  h8: *height
  h9: *height
  h10: *height
  h11: *height
  h12: *height
  h13: *height
  h14: *height
  h15: *height
  h16: *height
  h17: *height
  h18: *height
  h19: *height
  h20: *height
  h21: *height
  h22: *height
  h23: *height
  h24: *height
model:
  python: models/beam.py:deflection
outputs:
  tip: {unit: mm, description: Deflection of the tip}
gradients:
  tip: slopes   # a series with one derivative for each input; or by name, as in {h1: dtip_dh1}
methods:
  db: {runs: 16}
kernels: [quadratic, l1]
