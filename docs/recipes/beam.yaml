# CalculiX. The deck computes the nodes' places from the length, and the solver writes the tip's
# deflection to beam.dat.
inputs:
  F: {distribution: uniform, low: 800, high: 1200}
  L: {distribution: uniform, low: 1.9, high: 2.1}
  E: {distribution: uniform, low: 190e9, high: 220e9}
  w: {distribution: uniform, low: 0.045, high: 0.055}
  h: {distribution: uniform, low: 0.09, high: 0.11}
model:
  command: [ccx, beam]
  templates: [beam.inp]
  fail_if: {regex: '\*ERROR'}
  succeed_if: {regex: 'Job finished'}
  keep: [beam.inp, beam.dat]
  read:
    deflection: {file: beam.dat, regex: '^\s+5\s+\S+\s+(\S+)'}
outputs: [deflection]
methods: {gp: {runs: 40}}
kernels: [quadratic]
