"""Past the paper: Gaussian chains of any length, whose exact posterior is known.

`gaussian.py` builds and solves them, and `study.py` scores the samplers. It imports no other study.
"""
