from . import models


def require(engine):
    return {}


class Builder:
    def __init__(s, d, v, b, e):
        s.m = models.submodels(d, v, b)
        s.i = models.integrated(s.m)

    def recapture(s):
        return s.m[0]

    def counts(s, **k):
        return s.m[1] if k else models.straightened(s.m[1])

    def fecundity(s):
        return s.m[2]

    def integrated(s):
        return s.i
