# Two mesh sizes: many runs on 3 cells pay for most of a study whose results are those of 200 cells.
inputs:
  length: {distribution: uniform, low: 0.03, high: 0.1, unit: m}
  thickness: {distribution: uniform, low: 0.001, high: 0.003, unit: m}
  taper: {distribution: uniform, low: 0, high: 0.8}
  conductivity: {distribution: loguniform, low: 20, high: 200, unit: W/(m K)}
  film: {distribution: loguniform, low: 10, high: 80, unit: W/(m² K), description: Convection coefficient}
  emissivity: {distribution: uniform, low: 0.1, high: 0.9}
  base: {distribution: uniform, low: 450, high: 650, unit: K, description: Temperature of the base}
  air: {distribution: uniform, low: 280, high: 320, unit: K}
model:
  python: models/fin.py:heat
outputs:
  heat: {unit: W/m}
fidelity:
  name: cells
  levels:
    - {value: 3, runs: 100}
    - {value: 200, runs: 10}
