"""A fingerprint changes when what a function reads does."""

from melding.runtime.fingerprint import fingerprint


def test_fingerprint_follows_code_closures_and_globals():
    def define(source, **names):
        names["__name__"] = "__main__"
        exec(source, names)
        return fingerprint(names["f"])

    source = "def g(x): return x * SCALE\ndef f(x): return g(x) + 1"
    assert define(source, SCALE=2) == define(source, SCALE=2)
    assert define(source, SCALE=2) != define(source, SCALE=3)
    assert define(source, SCALE=2) != define(source.replace("*", "/"), SCALE=2)
