"""Measurements, run with `make bench`, `make bench-large` and `make simulate`."""
