"""The Nadaraya-Watson estimator, locally constant, linear or quadratic, with a learned bandwidth matrix."""
