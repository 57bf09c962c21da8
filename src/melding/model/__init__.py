"""What a user writes: supports, submodels, stored draws, prior marginals, pools and the chain.

Nothing here samples. `part.py` states what the samplers may ask of any submodel. This folder
imports `files` and `runtime`.
"""
