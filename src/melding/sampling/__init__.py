"""From a chain and a pool to a fit: the plan of merges, their schedule, and the diagnostics.

Start at `sample.py`. The tempered and normal methods, and draws from the pooled prior, are here
too. This folder imports `merge` and below, and no engine.
"""
