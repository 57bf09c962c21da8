"""Describing models: supports, submodels, prior marginals and chains. Nothing here samples.

`part.py` says what the samplers ask of any submodel, and `density.py` ties a user's function to
variables. `agreement.py` compares what two neighbours take their link to be.
"""
