inputs:
  current: {distribution: uniform, low: 3, high: 8, unit: A}
  diffusivity: {distribution: uniform, low: 2e-15, high: 8e-15}
  temperature: {distribution: uniform, low: 283, high: 313, unit: K}
  anode: {distribution: uniform, low: 1e-14, high: 5e-14}
model:
  python: cell.py:discharge
derived: {lasts: end(V), energy: integral(V) * current / 3600}
