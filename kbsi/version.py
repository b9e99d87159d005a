__version__ = "0.3.0"

# Of everything that kbsi stores: study files, run stores, archives and results.
FORMAT = 1
