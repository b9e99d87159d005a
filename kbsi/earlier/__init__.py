"""Reading what earlier releases stored: their run stores, their results and their emulators.

Release 0.1 wrote format 1 of all three. Release 0.2 changed the saved Gaussian process, to its format 2.
"""
