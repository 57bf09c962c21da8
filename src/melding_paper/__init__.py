"""The replication of Manderson & Goudie's paper. It uses the library as any user would.

Imports run downwards through `cli`, `book`, `review` and `studies` to the files beside this one,
which hold what all of them share. Of the library they take the public names and `melding.toolkit`.
"""
