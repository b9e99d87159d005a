"""One Gaussian process, with its hyperparameters integrated out. docs/method.md describes the model."""
