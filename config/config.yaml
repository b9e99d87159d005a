# The studies that plain `snakemake --cores 2` runs, each into results/<name>.
# Several studies also get results/overview.html.
studies:
  - config/flood.yaml
  # - config/sobol_g.yaml    # the paper's Table 1: 80 million runs, and 3 GB on disk
  # - config/vector.yaml     # the paper's figure
  # - config/beam.yaml       # gradients
  # - config/filter.yaml     # needs ngspice
