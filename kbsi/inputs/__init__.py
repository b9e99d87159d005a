"""Input laws: marginals, dependency models and designs.

Inside kbsi a run's inputs are always floats. A label is its position among the sorted labels.
"""
