"""Node names as BUGS and Stan write them, such as `sample.size`, `v[1]` and `m[2, 1:3]`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from melding.arrays import Array, Axis, Values
from melding.errors import MeldingError, listed

# Keys are nodes, or tuples of nodes that together make one vector. Values are link names.
Links = Mapping[Any, str]
Origins = Mapping[str, int]  # The first subscript of each variable, where it is not 1.
_NODE = re.compile(r"([^\[\]]+?)\s*(?:\[([0-9\s,:]*)\])?")


def parse(node: str, origin: int = 1) -> tuple[str, tuple[int | slice, ...]]:
    """A node's variable, and its subscripts, which count from `origin`, as a Python index."""
    match = _NODE.fullmatch(node.strip()) if isinstance(node, str) else None
    if not match:
        raise MeldingError(f"expected a node such as mu, v[1] or m[2, 1:3]; found {node!r}")
    index: list[int | slice] = []
    if match[2] is None:
        return match[1], ()
    for part in match[2].replace(" ", "").split(","):
        if not re.fullmatch(r"(\d+(:\d+)?)?", part) or (part and int(part.split(":")[0]) < origin):
            raise MeldingError(f"subscripts count from 1, as in BUGS and Stan; found {node!r}")
        first, _, last = part.partition(":")
        if not part:
            index.append(slice(None))
        elif last:
            index.append(slice(int(first) - origin, int(last) + 1 - origin))
        else:
            index.append(int(first) - origin)
    return match[1], tuple(index)


def variable_of(node: object) -> str:
    return str(node).split("[")[0].strip()


def nodes_of(key: Any) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


def variables_in(links: Links) -> list[str]:
    return list(dict.fromkeys(parse(node)[0] for key in links for node in nodes_of(key)))


def check_links(links: Links, owner: str) -> dict[Any, str]:
    if not isinstance(links, Mapping) or not links:
        raise MeldingError(
            f"links of '{owner}' must map one or more nodes to links, as in {{'v[1]': 'phi'}}"
        )
    if len(set(links.values())) < len(links):
        raise MeldingError(
            f"links of '{owner}' names one link twice; join nodes as in {{('a', 'b'): 'phi'}}"
        )
    return dict(links)


def select(values: Values, node: str, owner: str, origins: Origins) -> Array:
    if node in values:  # A column may have any name.
        return values[node]
    name, index = parse(node, origins.get(variable_of(node), 1))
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


def apply_links(
    values: Values, links: Links, owner: str, origins: Mapping[str, int] = {}
) -> Values:
    """Mapped nodes under their link names. The rest are kept as `owner.node`, and never link."""
    linked = {}
    for key, link in links.items():
        parts = [select(values, node, owner, origins) for node in nodes_of(key)]
        if isinstance(key, tuple):
            linked[link] = np.column_stack([part.reshape(len(part), -1) for part in parts])
        else:
            linked[link] = parts[0]
    return linked | {f"{owner}.{name}": v for name, v in values.items() if name not in links}


def linked_axes(
    axes: Mapping[str, Sequence[Axis]], links: Links, owner: str
) -> dict[str, Sequence[Axis]]:
    """The axes of the variables that `apply_links` makes."""
    found = {f"{owner}.{name}": own for name, own in axes.items() if name not in links}
    for key, link in links.items():
        if key in axes:
            found[link] = axes[key]
        elif isinstance(key, str) and variable_of(key) in axes:
            pairs = zip(axes[variable_of(key)], parse(key)[1], strict=False)
            found[link] = [Axis(a.name, a.labels[s]) for a, s in pairs if isinstance(s, slice)]
    return found


def element_names(
    shapes: Mapping[str, tuple[int, ...]], links: Links, owner: str, origins: Mapping[str, int] = {}
) -> Values:
    """What a model calls each element of its variables, given their `shapes` in the chain."""
    named = {key: link for key, link in links.items() if key == variable_of(key)}
    named |= {k.removeprefix(f"{owner}."): k for k in shapes if k.startswith(f"{owner}.")}
    names = {}
    for name, key in named.items():
        if key in shapes:
            names[name] = np.empty((1, *shapes[key]), object)
            for index in np.ndindex(shapes[key]):
                subscripts = [i + origins.get(name, 1) for i in index]
                names[name][0, *index] = f"{name}{subscripts or ''}"
    known = {k: v for k, v in links.items() if all(variable_of(n) in names for n in nodes_of(k))}
    return {key: labels[0] for key, labels in apply_links(names, known, owner, origins).items()}


def split_label(label: str, dotted: bool = False) -> tuple[str, tuple[int, ...]]:
    """The variable and subscripts of `m[1,2]`, or of `m.1.2.` as R rewrites that.

    With `dotted`, as in Stan CSV, `m.1.2` counts too. Elsewhere it is a name, like `beta.0`.
    """
    pattern = r"(.+?)(?:\[([\d, ]+)\]|((?:\.\d+)+)\." + ("?)" if dotted else ")")
    match = re.fullmatch(pattern, label.strip())
    if match:
        return match[1], tuple(map(int, re.findall(r"\d+", match[2] or match[3])))
    return label.strip(), ()


def origins_in(labels: Iterable[str]) -> dict[str, int]:
    """Python's tools count from zero."""
    return {name: 0 for name, index in map(split_label, labels) if 0 in index}


def assemble(columns: Iterable[tuple[str, Array]]) -> Values:
    """Arrays from columns that each hold one element. Gaps become NaN."""
    cells: dict[str, dict[tuple[int, ...], Array]] = {}
    for label, column in columns:
        name, index = split_label(label)
        if index in cells.setdefault(name, {}):
            raise MeldingError(f"the column '{label}' appears twice")
        cells[name][index] = column
    values = {}
    for name, parts in cells.items():
        if len({len(index) for index in parts}) > 1:
            raise MeldingError(f"the columns of '{name}' differ in their numbers of subscripts")
        if len({len(column) for column in parts.values()}) > 1:
            raise MeldingError(f"the columns of '{name}' differ in their numbers of rows")
        indices, first = np.array(list(parts), int), next(iter(parts.values()))
        origin = min(1, indices.min(initial=1))
        values[name] = np.full((len(first), *(indices.max(axis=0) + 1 - origin)), np.nan)
        for index, column in zip(indices - origin, parts.values(), strict=True):
            values[name][(slice(None), *index)] = column
    return values
