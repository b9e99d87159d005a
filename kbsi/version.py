__version__ = "0.2.0"

# Of everything that kbsi stores: study files, run stores, emulators and results.
FORMAT = 1
