# A field: where each input matters for the groundwater level, on a grid of 60 by 80 cells.
inputs:
  transmissivity: {distribution: loguniform, low: 300, high: 700, unit: m²/day}
  recharge: {distribution: uniform, low: 170, high: 230, unit: mm/year}
  stage: {distribution: normal, mean: 10, std: 0.08, unit: m, description: River level}
  farm: {distribution: uniform, low: 100, high: 1300, unit: m³/day, description: Pumping by the farm}
  town: {distribution: uniform, low: 700, high: 1500, unit: m³/day, description: Pumping by the town}
  factory: {distribution: uniform, low: 100, high: 1200, unit: m³/day, description: Pumping by the factory}
  storage: {distribution: loguniform, low: 1e-4, high: 1e-3, description: Storage coefficient}
model:
  python: models/wells.py:head
outputs:
  head: {description: Groundwater level}
methods:
  gp: {runs: 60}
