"""What Stan writes: the settings above its draws, and its record of each iteration."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from melding.arrays import Array, Values
from melding.errors import MeldingError, warn

from .node_names import split_label
from .tables import Table

MOST_DEPTH = 10  # Stan's default.
# ArviZ's name for each of Stan's. They travel beside the draws, marked by Stan's two underscores.
STATISTICS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
    "at_most_depth__": "reached_max_treedepth",
}
_NUTPIE = {"treedepth__": "depth", "at_most_depth__": "maxdepth_reached"}
FLAGS = ("diverging", "reached_max_treedepth", "maxdepth_reached")  # No parameter is called so.
# Columns that only Stan's approximations write.
_APPROXIMATIONS = {"log_q__": "laplace", "lp_approx__": "pathfinder", "log_g__": "variational"}


def statistics_among(found: Mapping[str, Array]) -> Values:
    """Those that have ArviZ's names or nutpie's, under Stan's."""
    pairs = *_NUTPIE.items(), *STATISTICS.items()
    return {ours: found[theirs] for ours, theirs in pairs if theirs in found}


def warn_if_approximate(columns: Collection[str], source: str, method: str = "") -> bool:
    method = next((name for k, name in _APPROXIMATIONS.items() if k in columns), method)
    if method in _APPROXIMATIONS.values():
        warn(
            "approximate-draws",
            source,
            f"{source} holds draws from Stan's {method} approximation, not from the posterior, and "
            "the meld is no better than that approximation. Sample the program with NUTS.",
        )
    return method in _APPROXIMATIONS.values()


def with_depth_flag(values: Values, most: int | None = None) -> Values:
    """Where the limit on the tree's depth is not known, it is the default unless one exceeds it."""
    if "treedepth__" not in values or "at_most_depth__" in values:
        return values
    depth = values["treedepth__"]
    if not most:
        most = MOST_DEPTH if depth.max() <= MOST_DEPTH else -1
    return values | {"at_most_depth__": depth == most}


def settings_of(table: Table) -> dict[str, str]:
    return dict(re.findall(r"(\w+)\s*=\s*(\w+)", "\n".join(table.comments.values())))


def labels_of(table: Table) -> list[str]:
    """The header, with Stan's `m.1.2` as `m[1, 2]`. A name such as `dose0.5` is left alone."""
    if "lp__" not in table.header and "method" not in settings_of(table):
        return table.labels
    parts = [split_label(label, dotted=True) for label in table.labels]
    counts = Counter(name for name, _ in parts)
    sizes = {name: math.prod(index) for name, index in sorted(parts)}
    labels = []
    for label, (name, index) in zip(table.header, parts, strict=True):
        is_array = sizes[name] == counts[name] or (counts[name] > 1 and not name[-1:].isdigit())
        labels.append(f"{name}{list(index)}" if index and is_array else label)
    return labels


def warmup_rows(table: Table) -> int:
    """How many of the rows are warm-up, after checking that they are draws, and all there."""
    path, settings = table.path, settings_of(table)
    method = settings.get("method", "sample")
    if not any(name.endswith("__") for name in table.header):
        return 0
    if method.startswith(("optim", "variational")):
        raise MeldingError(
            f"{path}: expected draws from the posterior; found the output of Stan's {method} "
            "method. To use it all the same, give its values as a data frame or to Draws.point."
        )
    names = [name for name in table.header if not name.endswith("__")]
    firsts = names[: len(names) // 3]
    if firsts and names == [prefix + name for prefix in ("", "p_", "g_") for name in firsts]:
        raise MeldingError(
            f"{path}: expected draws; found Stan's diagnostic file, whose values are unconstrained"
        )
    if warn_if_approximate(table.header, str(path), method) or "lp__" not in table.header:
        return 0
    if "num_samples" in settings:
        warmup, samples = int(settings.get("num_warmup", 0)), int(settings["num_samples"])
    elif "iter" in settings:  # As RStan writes it.
        warmup = int(settings.get("warmup", 0))
        samples = int(settings["iter"]) - warmup
    else:
        ends = [n for n, text in table.comments.items() if "Adaptation terminated" in text]
        return int(np.searchsorted(table.lines, ends[0])) if len(ends) == 1 else 0
    thin = int(settings.get("thin", 1))
    saved = settings.get("save_warmup", "0").lower() in ("1", "true")
    warmed = settings.get("algorithm", "").lower() != "fixed_param"
    skipped = math.ceil(warmup / thin) if saved and warmed else 0
    expected = skipped + math.ceil(samples / thin)
    if len(table.lines) != expected:
        raise MeldingError(
            f"{path}, line {table.lines[-1]}: its settings promise {expected} rows of draws; found "
            f"{len(table.lines)}, so the file is truncated or was edited"
        )
    return skipped


def is_statistic(name: str) -> bool:
    """Whether a variable of a stage is one of Stan's records, under its submodel's name."""
    return name.rpartition(".")[2] in STATISTICS and "." in name
