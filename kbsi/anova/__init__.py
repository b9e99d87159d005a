"""ANOVA functionals (AFs): their common form, and the estimators that produce it."""
