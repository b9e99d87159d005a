"""Files, locks, processes and cores."""
