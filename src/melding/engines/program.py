"""What the submodels of every engine have in common, and those that are read from a file."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from melding.arrays import Array, Values
from melding.errors import MeldingError, check_name, listed
from melding.files import r_text
from melding.files.model_data import joined, read_sets
from melding.files.node_names import (
    Links,
    apply_links,
    check_links,
    element_names,
    nodes_of,
    variable_of,
    variables_in,
)
from melding.files.stan_output import is_statistic
from melding.files.tables import read_text
from melding.model.marginals import Marginal, as_marginal
from melding.model.part import Length, Model, Part
from melding.model.supports import Real

from .bugs import dialect
from .graph import Pruning, UnknownPrior

MOST_BYTES = 5 * 2**20
PRIOR_DRAWS = 4000


class Foreign(Model):
    """A submodel that another engine runs. Its links are some of that engine's nodes."""

    initial: Any

    def __init__(
        self,
        name: str,
        *,
        links: Links,
        prior_marginal: Any = None,
        monitor: Sequence[str] = (),
        units: int | None = None,
        thin: int = 1,
        prior_draws: int = PRIOR_DRAWS,
    ) -> None:
        check_name(name)
        if not isinstance(prior_draws, int | np.integer) or prior_draws < 400:
            raise MeldingError(
                f"prior_draws must be a whole number, at least 400; found {prior_draws!r}"
            )
        self.prior_draws = int(prior_draws)
        self.name, self.units, self.thin = name, units, thin
        self.links, self.prior_marginal = check_links(links, name), prior_marginal
        self.monitor = [monitor] if isinstance(monitor, str) else list(monitor)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    @property
    def supports(self) -> Mapping[str, Real | None]:
        return dict.fromkeys(self.links.values())


class Program(Foreign):
    """A submodel in a file.

    Args:
        name: Identifies the submodel.
        path: The model file. It is read once and never changed.
        data: A dict of numbers and arrays, in which NaN or None is missing; a data frame; the
            path of a JSON, R dump, WinBUGS, `.rds` or table file; or a list of those.
        links: A map from nodes, such as `v[1]` or `sample.size`, to the chain's links. A tuple
            of nodes makes one vector.
        prior_marginal: As for `Submodel`, in terms of the links and `data`. By default it is
            taken from the program.
        monitor: Other variables to keep. They appear in a fit as `name.variable`.
        initial: Starting values, in any form that `data` takes. A list holds those of each
            chain, and is reused from its start if there are more chains.
        units: As for `Submodel`. Every link and monitored variable has them as its first axis.
        thin: Iterations for each draw, on top of `sample`'s own `thin`.
        prior_draws: How many draws of its prior to make, if its marginal has to be estimated.
    """

    def __init__(
        self,
        name: str,
        path: str | os.PathLike[str],
        data: Any = None,
        *,
        links: Links,
        prior_marginal: Any = None,
        monitor: Sequence[str] = (),
        initial: Any = None,
        units: int | None = None,
        thin: int = 1,
        prior_draws: int = PRIOR_DRAWS,
    ) -> None:
        options: Any = {"prior_marginal": prior_marginal, "units": units, "thin": thin}
        super().__init__(name, links=links, monitor=monitor, prior_draws=prior_draws, **options)
        self.path = Path(path)
        self.source = read_text(self.path, MOST_BYTES)
        words = _variables(self.source)
        data = joined(self._sets(data, "data", words), f"the data of '{name}'")
        self.data = _arrays(data, name, words)
        starts = [_arrays(start, name, words) for start in self._sets(initial, "inits", words)]
        self.initial = starts[0] if len(starts) == 1 else starts or {}
        for variable in variables_in(self.links | dict.fromkeys(self.monitor, "")):
            if not re.fullmatch(r"[A-Za-z_.][\w.]*", variable):  # NIMBLE would run it as R code.
                raise MeldingError(f"expected a node such as mu or v[1]; found {variable!r}")

    def _sets(self, source: Any, role: str, words: Collection[str]) -> list[dict[str, Any]]:
        """A WinBUGS file may go on to list its data, and then each chain's starting values."""
        if isinstance(source, list | tuple):
            return [found for part in source for found in self._sets(part, role, words)]
        if isinstance(source, str | os.PathLike) and Path(source).resolve() == self.path.resolve():
            text = dialect.after_model(self.source)
            return r_text.parse(text, self.path, words, role, after_model=True)
        label = "the data" if role == "data" else "`initial`"
        return read_sets(source, f"{label} of '{self.name}'", words, role)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, {self.path.name!r})"


class ProgramPart(Part):
    """A program as its engine runs it.

    An engine supplies `run` and `reading`. To evaluate a neighbour's draws it also needs
    `why_no_density` and `conditional`. To supply its own prior it has any of `stated_prior`,
    `find_pruning` and `draw_prior`, each of which raises `UnknownPrior` where it does not serve.
    """

    own_marginal: Any = None  # What the program supplied, in a form that `prior_marginal` takes.
    pruned = Pruning()

    def __init__(self, model: Foreign) -> None:
        super().__init__(model)
        self.links, self.data, self.prior_marginal = model.links, model.data, model.prior_marginal
        self.prior_draws = model.prior_draws
        starts = model.initial if isinstance(model.initial, list) else [model.initial]
        self.starts: list[dict[str, Array]] = starts
        nodes = [*(node for key in self.links for node in nodes_of(key)), *model.monitor]
        self.recorded = list(dict.fromkeys(map(variable_of, nodes)))

    def marginal(self) -> Marginal | None:
        data = {k: v[()] for k, v in self.data.items() if k not in self.links.values()}
        source = self.own_marginal if self.prior_marginal is None else self.prior_marginal
        return as_marginal(source, self.name, self.links.values(), data)

    def stated_prior(self, link: str, links: Collection[str]) -> Any:
        """The distribution of one of `links`, if the program gives it fixed arguments."""
        raise NotImplementedError

    def find_pruning(self, links: Collection[str], others: Collection[str]) -> Pruning:
        """The pruning that makes `links` inputs, and leaves the prior of the `others`."""
        raise NotImplementedError

    def draw_prior(self, links: Collection[str], rng: np.random.Generator) -> Values:
        raise NotImplementedError

    def prune(self, links: Collection[str], others: Collection[str]) -> None:
        """From now on it is p(psi, Y | links), so a neighbour must supply those."""
        self.pruned = self.find_pruning(links, others)
        self.drop_lost()
        for node in sorted(node for node in self.pruned.lost if variable_of(node) in self.recorded):
            self.pruned = Pruning()
            raise UnknownPrior(
                f"{node} would go with it, so take that out of `monitor` and `links`"
            )
        self.inputs = [*self.inputs, *links]

    def drop_lost(self) -> None:
        """Stop recording what pruning removed, unless the user asked for it by name."""

    def key_of(self, link: str) -> Any:
        return next(key for key, name in self.links.items() if name == link)

    def initial(self, replicate: int) -> Values:
        return self.starts[replicate % len(self.starts)]

    def nodes(self, names: Collection[str]) -> list[str]:
        """The program's nodes behind these links."""
        return [n for key, link in self.links.items() if link in names for n in nodes_of(key)]

    def named(self, values: Values, stored: Collection[str]) -> Values:
        """The recorded variables of a merge under their names in the chain, less `stored` links."""
        links = {key: link for key, link in self.links.items() if link not in stored}
        wanted = [*variables_in(links), *(name for name in self.recorded if name not in self.links)]
        return apply_links({k: values[k] for k in wanted if k in values}, links, self.name)

    def draw(self, length: Length, rng: np.random.Generator, replicate: int) -> Values:
        recorded = self.run(length, engine_seed(rng), self.initial(replicate))
        values = self.in_chain_order(apply_links(recorded, self.links, self.name))
        for name, draws in values.items():
            if self.units and draws.shape[1:2] != (self.units,) and not is_statistic(name):
                raise MeldingError(
                    f"'{self.name}' has {self.units} units, so they must be the first axis of "
                    f"'{name}'; found the shape {draws.shape[1:]}"
                )
        return values

    def prepare(self, stored: Collection[str]) -> bool:
        """Check and compile it, before any stage runs. Its neighbours will supply `stored` links.

        Returns whether only a trial with their draws can tell that it will start.
        """
        return False

    def require_inputs(self, stored: Collection[str], shared: Collection[str] = ()) -> None:
        """Of the links that it has `shared` with neighbours, they will supply those `stored`."""
        missing = [link for link in self.inputs if link not in stored]
        if missing:
            raise MeldingError(
                f"{listed(missing)} is data to '{self.name}', so it cannot draw that link. Put it "
                "beside a submodel that does, or take it out of `links`."
            )

    def node_names(self, shapes: Mapping[str, tuple[int, ...]]) -> Values:
        return element_names(shapes, self.links, self.name)

    def run(self, length: Length, seed: int, initial: Values) -> Values:
        """One chain of the recorded variables, with the draw as first axis."""
        raise NotImplementedError


class FilePart(ProgramPart):
    def __init__(self, model: Program) -> None:
        super().__init__(model)
        self.path, self.source = model.path, model.source

    def text_that_reads_data(self) -> str:
        return dialect.model_only(self.source)


def engine_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1, 2**31 - 1))


def _variables(source: str) -> set[str]:
    """The words of a program, but for its comments, its functions and the names of its blocks."""
    code = re.sub(r"#.*|//.*|/\*[\s\S]*?\*/", " ", source)
    return set(re.findall(r"[A-Za-z][\w.]*(?![\w.]|\s*[({])", code))


def _arrays(given: Mapping[str, Any], owner: str, words: Collection[str]) -> dict[str, Array]:
    """What is not a number is an error if it is among the program's `words`, or else dropped."""
    arrays = {}
    for name, value in given.items():
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        try:
            array = np.asarray(value)
            array = array.astype(np.int64 if array.dtype.kind in "biu" else float)
        except (TypeError, ValueError):
            if name not in words:
                continue
            if isinstance(value, MeldingError):
                raise value from None
            raise MeldingError(
                f"'{name}' for '{owner}' must be a number or a regular array of them"
            ) from None
        if not name.startswith(".RNG."):  # The seed is `sample`'s to set.
            arrays[name] = array
    return arrays
