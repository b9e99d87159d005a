# SWMM, from `pip install swmm-toolkit`. With no name for its binary output, the solver writes each node's
# series into the report.
inputs:
  rain: {distribution: uniform, low: 20, high: 40}
  area: {distribution: uniform, low: 4, high: 6}
  n_street: {distribution: uniform, low: 0.01, high: 0.02}
  n_pipe: {distribution: uniform, low: 0.011, high: 0.016}
model:
  command: [python, -c, "from swmm.toolkit import solver; solver.swmm_run('storm.inp', 'storm.rpt', '')"]
  templates: [storm.inp]
  read:
    volume: {file: storm.rpt, after: Flow Routing Continuity, regex: 'External Outflow \.+ +\S+ +(\S+)'}
    inflow: {file: storm.rpt, after: '<<< Node river', column: Inflow, along: Time}
methods: {gp: {runs: 30}}
kernels: [quadratic]
