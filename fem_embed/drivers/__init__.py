"""A1, A2, A3 and a3 from any function G. Needs NumPy and SciPy only."""
