"""The analyses: the paper's three examples, long chains, and the comparison of engines.

Each builds submodels, samples them and draws its figures. This folder imports the library and
the shared files above it. No study imports another, except the comparison of engines.
"""
