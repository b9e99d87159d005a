inputs:
  radius: {distribution: uniform, low: 8, high: 16, unit: mm}
  load: {distribution: normal, mean: 100, std: 10, unit: MPa}
  poisson: {distribution: uniform, low: 0.25, high: 0.35}
  side: {distribution: uniform, low: 0, high: 30, unit: MPa}
model:
  command: [python, plate.py, "{{radius}}", "{{load}}", "{{poisson}}", "{{side}}"]
  files: [plate.py]
  read:
    stress: {file: result.vtu, variable: mises}
outputs:
  stress: {unit: MPa}
derived: {peak: max(stress), gauge: "stress[0,20]"}
