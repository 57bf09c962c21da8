"""What the paper leaves open, and exact additions to it. All are built on the core's moves.

kernels.py     moves for a submodel's own parameters
adaptive.py    the core's merge, with that kernel and its warm-up; `undefined.py` judges any NaN
assisted.py    the same with better proposals, which is what `sample` runs
shift.py       proposals that take the own parameters along; `regression.py` aims them
treatments.py  the ways in which a merge may treat a side
joint.py       several submodels sampled as one
tempering.py   sequential Monte Carlo, with `particles.py`
priors.py      draws from prior marginals
plane.py       linear constraints among a link's elements
"""
