# How far a loaded beam bends. Replace the inputs and the model with your own.
inputs:
  load: {distribution: lognormal, mean: 1000, std: 200}                    # N
  length: {distribution: uniform, low: 1.9, high: 2.1}                     # m
  stiffness: {distribution: normal, mean: 200e9, std: 10e9}                # Pa
  width: {distribution: triangular, low: 0.049, high: 0.051}               # m
  height: {distribution: normal, mean: 0.1, std: 0.005, truncate: [0.08, 0.12]}
# dependence:
#   correlation: [[width, height, 0.5]]

model:
  python: model.py:deflection  # paths are relative to this file
outputs: [deflection]

methods:
  gp:          # a Gaussian process
    runs: 50   # about ten for each input is a good start
    # rounds: 4  # kbsi chooses half of the runs itself; 1 makes them all at once
# tolerance: 0.02  # stop once every interval is this tight; runs is then a ceiling
