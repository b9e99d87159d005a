"""The stages of a study, each a function of those before it.

    design → runs → fit → indices → aggregate

`graph` says which steps a study has, and what each computes. The library evaluates them in memory, and the
pipeline as Snakemake jobs, between files.
"""
