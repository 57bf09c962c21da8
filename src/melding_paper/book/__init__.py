"""The book: how its notebooks show things, how the report quotes them, and its rendering.

This folder imports `review`, `studies` and `common`.
"""
