"""A Stan program as a merge sees it: a density of its links and its other parameters.

Links that are parameters have been freed from their constraints (`syntax.with_free`), so
they go into Stan's unconstrained vector as they are. Links that are data go into the data.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from melding.arrays import Array, Values, count_of
from melding.engines.c_density import density_at
from melding.errors import MeldingError
from melding.files.node_names import Links, apply_links, nodes_of, variable_of, variables_in
from melding.model.agreement import Reading, agree
from melding.model.density import Term
from melding.model.part import Conditional
from melding.model.supports import Integer, Layout, Real, support_of

from .library import Instance
from .values import Constants

TRIED = range(0, 5000, 97)  # Stored draws, well apart, until the program can be run with one.
Cell = tuple[str, int]  # A datum's name and element, or no name and a place among the parameters.


class Merging:
    """`stored` maps the program's nodes to the links in `given`. Failures raise a RuntimeError."""

    def __init__(
        self,
        name: str,
        stan: Instance,
        constants: Constants,
        data: Mapping[str, Array],
        stored: Links,
        given: Values,
    ) -> None:
        self.name, self.stan, self.data = name, stan, dict(data)
        self.declared = declared = constants.declared
        free, self.shapes = self._load(stored, given)
        self.size = len(free)
        # Every element of a variable that holds a link gets a number, by which links are traced.
        cells: list[Cell] = []
        limits: list[Array] = []
        numbers = {}
        for variable in variables_in(stored):
            owner, places = self._places(variable, free)
            numbers[variable] = len(cells) + np.arange(places.size).reshape(1, *places.shape)
            cells += [(owner, place) for place in places.ravel().tolist()]
            limits += list(constants.known_limits(variable, places.shape).reshape(2, -1).T)
        traced = apply_links(numbers, stored, name)

        links = {}
        for key, link in stored.items():
            shape = traced[link].shape[1:]
            # Only now is a size known that the program works out for itself.
            agree(link, Reading("the draws", support_of(given[link])), Reading(name, Real(shape)))
            whole = all(declared[variable_of(node)].kind == "int" for node in nodes_of(key))
            lower, upper = np.moveaxis(np.array(limits)[traced[link][0]], -1, 0)
            links[link] = (Integer if whole else Real)(shape, lower=lower, upper=upper)
        linked = [cells[i] for link in links for i in traced[link].flat]
        if len(set(linked)) < len(linked):
            raise MeldingError(f"two links of '{name}' hold the same element")
        bounds, taken = dict(zip(cells, limits, strict=True)), set(linked)
        self.own = [place for place in range(self.size) if ("", place) not in taken]
        ends = np.array([bounds.get(("", place), (-np.inf, np.inf)) for place in self.own]).T
        self.hidden = f"the parameters of {name}"
        own = {self.hidden: Real(len(self.own), lower=ends[0], upper=ends[1])} if self.own else {}
        self.layout, self.given = Layout(own | links), given
        for owner, place in [*(("", place) for place in self.own), *linked]:
            stan.call("place", owner, place)

    def _load(self, stored: Links, given: Values) -> tuple[list[str], dict[str, tuple[int, ...]]]:
        """Give Stan its data, and learn its unconstrained parameters and all its shapes."""
        for name, value in self.data.items():
            self.stan.put(name, value, value.dtype.kind == "i")
        inputs = {k: v for k, v in stored.items() if k in self.declared and self._is_data(k)}
        for name in set(filter(self._is_data, variables_in(stored))) - {*inputs, *self.data}:
            raise MeldingError(
                f"only part of the data '{name}' is a link of '{self.name}', so give all of it in "
                "`data`, with any valid value in the link's place"
            )
        for row in TRIED if inputs else [0]:
            for name, link in inputs.items():
                self.data[name] = np.asarray(given[link][row % len(given[link])])
                self.stan.put(name, self.data[name], self.declared[name].kind == "int")
            if self.stan.call("describe") == 0:
                free, *lines = (line.split() for line in self.stan.text().split("\n"))
                return [n.split(".")[0] for n in free], {n: tuple(map(int, s)) for n, *s in lines}
        raise RuntimeError(self.stan.text())

    def _is_data(self, variable: str) -> bool:
        return self.declared[variable].block == "data"

    def _places(self, variable: str, free: list[str]) -> tuple[str, Array]:
        if self._is_data(variable):
            value = self.data[variable]
            self.stan.put(variable, value, self.declared[variable].kind == "int")
            return variable, np.arange(value.size).reshape(value.shape, order="F")
        # Among the parameters, Stan lays out arrays by rows and matrices by columns.
        shape = self.shapes[variable]
        places = free.index(variable) + np.arange(math.prod(shape))
        if self.declared[variable].free_kind == "matrix":
            return "", places.reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
        return "", places.reshape(shape)

    def conditional(
        self, initial: Values, name: Callable[[Values], Values], rng: np.random.Generator
    ) -> Conditional:
        """`name` turns the program's variables into those of the chain."""

        def report(values: Values) -> Values:
            rows = self.layout.pack(values, count_of(values))
            variables = self._split(self._variables(rows, True, int(rng.integers(1, 2**31))))
            return {k: v for k, v in values.items() if k != self.hidden} | name(variables)

        start = self._start(initial, rng)
        own = {self.hidden: self.layout.supports[self.hidden]} if self.own else {}
        addresses = [self.stan.address(symbol) for symbol in ("density", "gradient")]
        density = density_at(addresses, self.stan.handle, self.layout, own, "Stan", self.name)
        return Conditional(
            self.layout.supports,
            [Term(1, density)],
            initial={self.hidden: start} if initial and self.own else {},
            report=report,
            explain=lambda: f"Stan last said: {self.stan.text()[:300]}",
        )

    def _variables(self, rows: Array, everything: bool = False, seed: int = 1) -> Array:
        """The program's variables, end to end, at each row: all, or just its parameters."""
        out = np.full((len(rows), sum(map(math.prod, self.shapes.values()))), np.nan)
        self.stan.call("variables", rows, len(rows), out, out.shape[1], everything, seed)
        return out

    def _split(self, rows: Array) -> Values:
        """Views of each variable, which Stan writes by columns."""
        views, end = {}, 0
        for name, shape in self.shapes.items():
            start, end = end, end + math.prod(shape)
            views[name] = rows[:, start:end].reshape(len(rows), *shape, order="F")
        return views

    def _start(self, initial: Values, rng: np.random.Generator) -> Array:
        """Try the program as Stan would: at `initial`, with its other parameters at random.

        A density of zero is left to the merge, which searches harder. A fault every time is not.
        """
        start = None
        for row in TRIED:
            x = self.layout.constrain_rows(rng.uniform(-2, 2, (1, self.layout.size)))[0]
            for link in self.layout.slots.keys() & self.given.keys():
                x[0, self.layout.slots[link]] = self.given[link][row % len(self.given[link])].flat
            if initial and not self._move_to(initial, x):
                fault = f"{self.stan.text()} Check `initial`."
                continue
            density = self.stan.call("trial", x)
            if math.isnan(density):
                fault = f"{self.stan.text()[:350]} This was at {self._where(x)}."
                continue
            start = x[0, : len(self.own)]
            if density > -np.inf:
                break
        if start is None:
            raise RuntimeError(fault)
        return start

    def _move_to(self, initial: Values, x: Array) -> bool:
        """Put these values into the one row of `x`, and say whether Stan's constraints let us."""
        values, free = self._variables(x), np.zeros(self.size)
        views = self._split(values)
        for name in initial.keys() & views.keys():
            if np.shape(initial[name]) != self.shapes[name]:
                raise RuntimeError(f"the initial {name} must have the shape {self.shapes[name]}")
            views[name][0] = initial[name]
        allowed = self.stan.call("unconstrain", values, values.size, free) == 0
        x[0, : len(self.own)] = free[self.own]
        return allowed

    def _where(self, x: Array) -> str:
        point = self.layout.unpack(x) | self._split(self._variables(x))
        parameters = [name for name, one in self.declared.items() if one.block == "parameters"]
        with np.printoptions(precision=4, threshold=6):
            shown = [k for k in point if k in self.given or k in parameters]
            return ", ".join(f"{name}={np.array2string(point[name][0])}" for name in shown)
