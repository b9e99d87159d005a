"""Simulators whose output is a field, and the accuracy and cost of their maps."""
