"""Make a merge shift or drag, as it would by itself only in a harder problem."""

from melding.mcmc.assisted import AssistedMerge
from melding.mcmc.regression import offsets_for
from melding.mcmc.shift import SHORT_TRIAL, Route


def force(monkeypatch, steps, shifted):
    """Take this route whatever the trials say. The offsets are made wrong on purpose."""

    def choose(merge):
        keys = [key for key in merge.stored if merge.z.size]
        offsets = offsets_for(merge, keys, True) if keys else {}
        for key in keys:
            route = Route(steps, offsets=0.7 * offsets[key]) if shifted else Route(steps)
            tried = merge.try_route(key, route, SHORT_TRIAL).route
            merge.set_route(key, tried._replace(repeats=2), merge.indices[key])

    monkeypatch.setattr(AssistedMerge, "choose_routes", choose)
