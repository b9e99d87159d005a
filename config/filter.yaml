# Which component tolerances matter in a 1 kHz Sallen-Key low-pass filter? Needs ngspice.
inputs:
  R1: {distribution: normal, mean: 15.9e3, std: 265}        # 5% parts, at three standard deviations
  R2: {distribution: normal, mean: 15.9e3, std: 265}
  C1: {distribution: uniform, low: 9e-9, high: 11e-9}       # 10% parts
  C2: {distribution: uniform, low: 9e-9, high: 11e-9}
  Rf: {distribution: normal, mean: 12e3, std: 200}          # Rf and Rg set the gain
  Rg: {distribution: normal, mean: 10e3, std: 167}
  GBW: {distribution: loguniform, low: 0.5e6, high: 5e6}    # the amplifier's gain-bandwidth product, Hz
groups:
  capacitors: [C1, C2]
model:
  command: [ngspice, -b, models/filter.cir]
  templates: [models/filter.cir]
  timeout: 60
  read:  # ngspice exits 0 after a failed measurement, so a run is judged by these too
    peak_db: {regex: '^peak\s*=\s*(\S+)'}
    cutoff_hz: {regex: '^cutoff\s*=\s*(\S+)'}
    gain_db: {file: response.txt, column: 2, along: 1}
outputs: [peak_db, cutoff_hz, gain_db]
methods:
  gp: {runs: 80}
resources:  # for one run
  batch_size: 20
  cores: 1
  memory: 1G
  time: 30s
