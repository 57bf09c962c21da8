"""Running things: workers, atomic writes and caches, fingerprints of code, and timing.

Nothing here knows what a submodel is. This folder imports only `errors` and `arrays`.
"""
