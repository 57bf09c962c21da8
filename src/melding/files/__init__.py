"""Reading what users have on disk: tables, files of draws, and the names of their nodes.

Each reader returns plain arrays. This folder imports only `runtime`, `errors` and `arrays`.
"""
