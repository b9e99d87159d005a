# ngspice chooses its own time steps, and exits with status 0 even when a measurement fails.
# Here t90 is missing wherever the capacitor charges too slowly, which costs the other outputs nothing.
inputs:
  R: {distribution: uniform, low: 0.8k, high: 1.6k}
  C: {distribution: uniform, low: 0.8u, high: 1.2u}
  V: {distribution: uniform, low: 4.5, high: 5.5}
model:
  command: [ngspice, -b, rc.cir]
  templates: [rc.cir]
  suffixes: spice                  # so that 0.5m is 0.0005, and not half a metre
  fail_if: {regex: 'simulation\(s\) aborted', file: stderr.txt}
  read:
    final: {regex: '^final\s*=\s*(\S+)'}
    t90: {regex: '^t90\s*=\s*(\S+)'}
    v: {file: wave.txt, column: v(out), along: time, at: [0.5m, 1m, 2m]}
outputs: [final, t90, v]
on_failure: drop
methods: {gp: {runs: 30}}
kernels: [quadratic]
