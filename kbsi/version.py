__version__ = "0.4.0"

# Of everything that kbsi stores: study files, run stores, archives and results.
FORMAT = 1
