"""The one step from which every sampler is built, for one Markov chain.

Read `sweep.py` for the acceptance rule, `offers.py` for how stored draws are proposed,
`kernels.py` for the moves of a submodel's own parameters, and `travel.py` for offers that take
those along. All that serves only speed is in `compiled/`. This folder imports `model` and below.
"""
