"""A fingerprint changes when what a function reads does."""

import types

import numpy as np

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


def test_fingerprint_follows_classes_masks_and_nested_modules():
    def prints(make):
        return len({fingerprint(make(value)) for value in (0, 0, 1)})

    def through_modules(value):
        top, inner = types.ModuleType("top"), types.ModuleType("top.inner")
        top.inner, inner.value = inner, value
        return eval("lambda: top.inner.value", {"top": top, "__name__": "__main__"})

    def through_a_class(value):
        base = type("Base", (), {"value": property(lambda self: value), "__module__": "__main__"})
        return type("Config", (base,), {"__module__": "__main__"})

    assert prints(through_modules) == prints(through_a_class) == 2
    assert prints(lambda value: np.ma.array([1.0, 2.0], mask=[value, 0])) == 2
