"""BUGS programs, run in R. Start at `jags.py` or `nimble.py`."""
