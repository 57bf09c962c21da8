"""Models written with PyMC or NumPyro. `traced.py` has what the two share."""
