"""Node names as BUGS and Stan write them, such as `sample.size`, `v[1]` and `m[2, 1:3]`."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from melding.arrays import Array, Values
from melding.errors import MeldingError, listed

# Keys are nodes, or tuples of nodes that together make one vector. Values are link names.
Links = Mapping[Any, str]
_NODE = re.compile(r"([A-Za-z_.][\w.]*)\s*(?:\[([\d\s,:]*)\])?", re.ASCII)


def parse(node: str) -> tuple[str, tuple[int | slice, ...]]:
    """A node's variable, and its one-based subscripts as a zero-based index."""
    match = _NODE.fullmatch(node.strip()) if isinstance(node, str) else None
    if not match:
        raise MeldingError(f"expected a node such as mu, v[1] or m[2, 1:3]; found {node!r}")
    index: list[int | slice] = []
    for part in match[2].replace(" ", "").split(",") if match[2] is not None else ():
        if not re.fullmatch(r"([1-9]\d*(:[1-9]\d*)?)?", part):
            raise MeldingError(f"subscripts count from 1, as in BUGS and Stan; found {node!r}")
        first, _, last = part.partition(":")
        if not part:
            index.append(slice(None))
        else:
            index.append(slice(int(first) - 1, int(last)) if last else int(first) - 1)
    return match[1], tuple(index)


def nodes_of(key: Any) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


def variables_in(links: Links) -> list[str]:
    return list(dict.fromkeys(parse(node)[0] for key in links for node in nodes_of(key)))


def check_links(links: Links, owner: str) -> dict[Any, str]:
    if not isinstance(links, Mapping) or not links:
        raise MeldingError(f"links of '{owner}' must map nodes to links, as in {{'v[1]': 'phi'}}")
    if len(set(links.values())) < len(links):
        raise MeldingError(
            f"links of '{owner}' names one link twice; join nodes as in {{('a', 'b'): 'phi'}}"
        )
    return dict(links)


def select(values: Values, node: str, owner: str) -> Array:
    if node in values:  # A column may have any name.
        return values[node]
    name, index = parse(node)
    if name not in values:
        raise MeldingError(f"'{owner}' has no node '{name}'; it has {listed(values)}")
    draws = values[name]
    if draws.ndim == 1 and index == (0,):  # BUGS cannot tell a scalar from an array of one.
        return draws
    ends = [(part.stop or 0) if isinstance(part, slice) else part + 1 for part in index]
    shape = draws.shape[1:]
    if index and (len(index) != len(shape) or np.any(np.array(ends) > shape)):
        raise MeldingError(f"'{owner}' has no node '{node}': '{name}' has shape {shape}")
    return draws[(slice(None), *index)]


def apply_links(values: Values, links: Links, owner: str) -> Values:
    """Mapped nodes under their link names. The rest are kept as `owner.node`, and never link."""
    linked = {}
    for key, link in links.items():
        parts = [select(values, node, owner) for node in nodes_of(key)]
        joined = isinstance(key, tuple)
        linked[link] = (
            np.column_stack([p.reshape(len(p), -1) for p in parts]) if joined else parts[0]
        )
    return linked | {f"{owner}.{name}": v for name, v in values.items() if name not in links}


def assemble(columns: Iterable[tuple[str, Array]], dotted: bool = False) -> Values:
    """Arrays from columns named `m[1,2]`, or `m.1.2.` as R rewrites that. Gaps become NaN.

    With `dotted`, as in Stan CSV, `m.1.2` counts too. Elsewhere it is a name, like `beta.0`.
    """
    pattern = r"(.+?)(?:\[([\d, ]+)\]|((?:\.\d+)+)\." + ("?)" if dotted else ")")
    cells: dict[str, dict[tuple[int, ...], Array]] = {}
    for label, column in columns:
        match = re.fullmatch(pattern, label.strip())
        name = match[1] if match else label.strip()
        index = tuple(map(int, re.findall(r"\d+", match[2] or match[3]))) if match else ()
        if index in cells.setdefault(name, {}):
            raise MeldingError(f"the column '{label}' appears twice")
        cells[name][index] = column
    values = {}
    for name, parts in cells.items():
        if len({len(index) for index in parts}) > 1:
            raise MeldingError(f"the columns of '{name}' differ in their numbers of subscripts")
        indices, first = np.array(list(parts), int), next(iter(parts.values()))
        origin = min(1, indices.min(initial=1))  # Python tools count from zero.
        values[name] = np.full((len(first), *(indices.max(axis=0) + 1 - origin)), np.nan)
        for index, column in zip(indices - origin, parts.values(), strict=True):
            values[name][(slice(None), *index)] = column
    return values
