"""The stages as Snakemake jobs: design, simulate and analyse for each round, and then the report.

The jobs' outputs are small files in DIR/work/METHOD-round-N/. What they compute outlasts them: the runs in
the store, and each stage's result in DIR/work/STAGE-KEY/, where KEY is a digest of all that it depends on.
"""
