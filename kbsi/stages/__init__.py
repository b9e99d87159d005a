"""The stages of a study, each a function of the one before.

    design → simulate → fit → functionals → indices → aggregate

The library calls them in memory, and each of the pipeline's rules calls one between files.
"""
