# An FMU, through `pip install fmpy`. It has the parameters k and start, and the output level.
inputs:
  k: {distribution: uniform, low: 0.5, high: 1.5}
  start: {distribution: uniform, low: 1, high: 2}
model:
  command: [fmpy, simulate, Tank.fmu, --stop-time, 1, --output-file, out.csv,
            --start-values, k, "{{k}}", start, "{{start}}"]
  links: [Tank.fmu]
  read:
    level: {file: out.csv, column: level, row: -1}
outputs: [level]
methods: {gp: {runs: 16}}
kernels: [quadratic]
