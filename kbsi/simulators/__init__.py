"""Running models, and keeping every run that they finish."""
