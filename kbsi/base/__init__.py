"""What every layer uses: array conventions, errors, the expression language and registries."""
