"""Emulators: fitting and validating them, and the AFs that they give."""
