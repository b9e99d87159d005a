"""The Nadaraya-Watson estimator, locally constant or locally linear, with a learned bandwidth matrix."""
