"""Long statistical and speed studies. Each module runs as `python -m benchmarks.NAME`."""
