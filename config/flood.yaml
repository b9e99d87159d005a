# How far a river rises above a dyke (Iooss and Lemaître 2015), by all three methods.
inputs:
  Q: {distribution: gumbel, location: 1013, scale: 558, truncate: [500, 3000], unit: m³/s, description: Peak flow}
  Ks: {distribution: normal, mean: 30, std: 8, truncate: [15, null], unit: m^⅓/s, description: Friction coefficient}
  Zv: {distribution: triangular, low: 49, high: 51, unit: m, description: Bed downstream}
  Zm: {distribution: triangular, low: 54, high: 56, unit: m, description: Bed upstream}
  Hd: {distribution: uniform, low: 7, high: 9, unit: m, description: Dyke height}
  Cb: {distribution: triangular, low: 55, high: 56, unit: m, description: Bank level}
  L: {distribution: triangular, low: 4990, high: 5010, unit: m, description: Length of the reach}
  B: {distribution: triangular, low: 295, high: 305, unit: m, description: River width}
model:
  python: models/flood.py:overflow
outputs:
  overflow: {unit: m, description: Water level above the dyke}
methods:
  gp: {runs: 100}
  nw: {runs: 400}
  direct: {runs: 1000000}
