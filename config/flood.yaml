# How far a river rises above a dyke (Iooss and Lemaître 2015), by all three methods.
inputs:
  Q: {distribution: gumbel, location: 1013, scale: 558, truncate: [500, 3000]}  # flow, m³/s
  Ks: {distribution: normal, mean: 30, std: 8, truncate: [15, null]}            # friction
  Zv: {distribution: triangular, low: 49, high: 51}                             # bed downstream, m
  Zm: {distribution: triangular, low: 54, high: 56}                             # bed upstream, m
  Hd: {distribution: uniform, low: 7, high: 9}                                  # dyke height, m
  Cb: {distribution: triangular, low: 55, high: 56}                             # bank level, m
  L: {distribution: triangular, low: 4990, high: 5010}                          # length, m
  B: {distribution: triangular, low: 295, high: 305}                            # width, m
model:
  python: models/flood.py:overflow
outputs: [overflow]
methods:
  gp: {runs: 100}
  nw: {runs: 400}
  direct: {runs: 1000000}
