"""The Gaussian-process emulator: a weighted average of processes with an ANOVA kernel or a learned metric."""
