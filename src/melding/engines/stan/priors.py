"""The prior that a Stan program states for a link, where every use of the link is accounted for.

Stan has no graph, and any statement may add to a prior. So we follow the link into each variable
that is computed or drawn from it. Every statement that mentions one of those must then be

    a link's own distribution, with constant arguments
    an assignment, with no constraint to enforce
    a likelihood, which has data on its left
    the one distribution of an unbounded parameter, which then integrates to one

Anything else, foreseen or not, raises `UnknownPrior`.
"""

import ast
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from melding.arrays import Array
from melding.engines.brackets import closing, outermost
from melding.engines.graph import Graph, UnknownPrior
from melding.engines.stated import FlatPrior, joined, made, truncated
from melding.files.node_names import apply_links, nodes_of, parse, variable_of, variables_in

from . import syntax
from .syntax import Statement, words
from .values import Constants, parsed

FAMILIES: dict[str, Callable[..., Any]] = {
    "std_normal": lambda: stats.norm(0, 1),
    "normal": lambda mean, sd: stats.norm(mean, sd),
    "student_t": lambda df, centre, scale: stats.t(df, centre, scale),
    "cauchy": lambda centre, scale: stats.cauchy(centre, scale),
    "logistic": lambda centre, scale: stats.logistic(centre, scale),
    "double_exponential": lambda centre, scale: stats.laplace(centre, scale),
    "lognormal": lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "inv_gamma": lambda shape, scale: stats.invgamma(shape, scale=scale),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "beta": lambda a, b: stats.beta(a, b),
    "uniform": lambda low, high: stats.uniform(low, high - low),
}
ON_THE_LINE = ("normal", "student_t", "cauchy", "logistic", "double_exponential")  # Scale last.
REDUCING = ("sum", "prod", "mean", "sd", "min", "max", "dot_product", "dot_self", "log_sum_exp")
_SIZE = r"\b(num_elements|size|rows|cols)\s*\(\s*\w+\s*\)"
_NO_VALUES = rf"\[[^\[\]]*\]|{_SIZE}"
_SAMPLING = (
    r"(?P<left>[^~]+)~\s*(?P<family>\w+)\s*\((?P<arguments>.*?)\)\s*(?:T\s*\[(?P<ends>.*)\])?",
    r"target\s*\+=\s*(?P<family>\w+)_lu?p[dm]f\s*\((?P<left>[^|]+)\|?(?P<arguments>.*)\)(?P<ends>)",
)


class Sampling(NamedTuple):
    """A statement that does no more than give `left` a distribution."""

    left: str
    family: str
    arguments: list[str]
    ends: list[str]  # Of any truncation.

    @classmethod
    def of(cls, statement: Statement) -> "Sampling | None":
        found = next(filter(None, (re.fullmatch(f, statement.text) for f in _SAMPLING)), None)
        opening = statement.text.index("(", found.end("family")) if found else 0
        if not found or closing(statement.text, opening) != found.end("arguments") + 1:
            return None
        arguments, ends = (found[k] and syntax.parts(found[k]) for k in ("arguments", "ends"))
        return cls(found["left"].strip(), found["family"], arguments or [], ends or [])

    @property
    def variable(self) -> str:
        """The one whose elements stand on the left as they are. Empty if there is none."""
        found = re.fullmatch(r"(?:to_vector\s*\(\s*)?(\w+)\s*(\[[^\[\]]*\]\s*)*\)?", self.left)
        return found[1] if found else ""


class Priors(Constants):
    """`links` are the variables behind all of the submodel's links.

    In a program that `has_likelihood`, a distribution for data is no part of the prior.
    """

    def __init__(
        self, code: str, data: Mapping[str, Array], links: Collection[str], has_likelihood: bool
    ) -> None:
        super().__init__(code, {name: data[name] for name in data.keys() - links})
        self.links, self.has_likelihood = links, has_likelihood
        span = syntax.block(code, "functions") or range(0)
        self.functions = code[span.start : span.stop]
        self.model = [s for s in self.statements if s.block != "generated quantities"]
        self.sampling = [(s, found) for s in self.model if (found := Sampling.of(s))]

        parents: dict[str, set[str]] = {}
        for statement in self.model:
            sources = words(re.sub(_SIZE, "", statement.text))
            for name in statement.assigns:
                parents.setdefault(name, set()).update(sources - {name})
        for _, found in self.sampling:
            if self._block_of(found.variable) == "parameters" and found.variable not in links:
                parents.setdefault(found.variable, set()).update(words(*found.arguments))
        self.graph = Graph(parents, (), ())
        self.involved = {*links, *self.graph.below(links)}

    def stated(self, key: Any) -> Any:
        """The prior of a node, or of a tuple of them."""
        for statement in self.model:
            if not self._is_accounted_for(statement):
                raise UnknownPrior(f"the statement '{statement.text[:60]}' may be part of it")
        numbers, count = {}, 0  # Every element gets a number, by which it is traced.
        for variable in variables_in({key: ""}):
            if self._block_of(variable) not in ("data", "parameters"):
                raise UnknownPrior(f"{variable} is not a parameter or an item of data")
            shape = self._shape_for(variable, key)
            numbers[variable] = count + np.arange(np.prod(shape, dtype=int)).reshape(1, *shape)
            count += numbers[variable].size
        linked = apply_links(numbers, {key: "link"}, "the program")["link"][0]
        factors = [f for name, own in numbers.items() for f in self._factors(name, own[0], linked)]
        return joined(linked, factors)

    def _block_of(self, name: str) -> str:
        return self.declared[name].block if name in self.declared else ""

    def _shape_for(self, variable: str, key: Any) -> tuple[int, ...]:
        """If its size is not known, it is enough that it holds the elements that `key` names."""
        try:
            return self.shape(variable)
        except UnknownPrior:
            if key == variable:
                return ()
            indices = [parse(node)[1] for node in nodes_of(key) if variable_of(node) == variable]
            ends = [[i.stop if isinstance(i, slice) else i + 1 for i in one] for one in indices]
            if not all(one and all(one) for one in ends):
                raise
            return tuple(np.max(ends, axis=0))

    def _is_accounted_for(self, statement: Statement) -> bool:
        text, found = statement.text, Sampling.of(statement)
        if words(*statement.heads) & self.involved or re.search(r"\btarget\s*\(", text):
            return False
        if not words(text) & self.involved or self._is_switched_off(statement):
            return True
        if re.search(r"_(lp|jacobian)\s*\(", text):  # These functions add to the target.
            return False
        if found and self._is_observed(found.left):
            return self.has_likelihood and not self._hides_a_prior(found.family)
        if re.search(r"\b(reject|fatal_error)\b", self.functions) and self._own_functions(text):
            return False
        if found and found.variable in self.links:
            return not words(*found.arguments, *found.ends) & self.involved
        if found:
            return self._integrates_to_one(statement, found)
        declared = [self.declared[k] for k in words(text) if k in self.declared]
        for one in (one for one in declared if one.span == statement.span):
            is_checked = one.is_constrained and set(one.names) & (self.involved - {*self.links})
            limits = one.bound("lower"), one.bound("upper"), *one.dimensions
            return not (is_checked or words(*limits) & self.involved)
        return bool(statement.assigns) or text.startswith("print(")

    def _own_functions(self, text: str) -> set[str]:
        """The program's own functions that `text` calls."""
        heads = "".join(self.functions[p] for p in outermost(self.functions, 0))
        return words(heads) & set(re.findall(r"(\w+)\s*\(", text))

    def _hides_a_prior(self, family: str) -> bool:
        """Whether a distribution of the program's own gives a density to one of its arguments."""
        found = re.search(rf"\b{family}_lp[dm]f\s*\(([^{{|]*)\)\s*\{{", self.functions)
        if not found:
            return False
        variate, *arguments = (part.split()[-1] for part in syntax.parts(found[1]))
        body = self.functions[found.end() : closing(self.functions, found.end() - 1)]
        lefts = map(words, re.findall(r"_lu?pdf\s*\(([^|;]*)", body))
        return any(variate not in left and left.intersection(arguments) for left in lefts)

    def _is_switched_off(self, statement: Statement) -> bool:
        try:
            return not any(True for _ in self._passes(statement.heads, {}))
        except UnknownPrior:
            return False

    def _is_observed(self, left: str) -> bool:
        """Whether it is computed from data alone. A constant, or a mere size, may be a prior."""
        if words(left) & self.involved:
            return False
        while re.search(_NO_VALUES, left):
            left = re.sub(_NO_VALUES, "", left)
        names = words(left) & self.declared.keys()
        sources = names | self.graph.above(names)
        if left not in self.declared or self._block_of(left) != "data":
            sources -= words(*(size for one in self.declared.values() for size in one.dimensions))
        is_fixed = all(self._block_of(name) in ("data", "transformed data") for name in names)
        return is_fixed and "data" in map(self._block_of, sources)

    def _integrates_to_one(self, statement: Statement, found: Sampling) -> bool:
        name = found.variable
        if self._block_of(name) != "parameters" or found.family not in ON_THE_LINE or found.ends:
            return False
        if sum(other.variable == name for _, other in self.sampling) > 1:
            return False
        # Each element must get its distribution once: by the loops' counters, and from no more
        # values of the arguments than it has itself.
        loops = [re.fullmatch(r"for ?\( ?(\w+) in [^\[]+:.+\)", head) for head in statement.heads]
        counters = [loop[1] for loop in loops if loop]
        subscripts = re.findall(r"[^\[\], )]+", found.left.partition("[")[2])
        subscripts = [subscript for subscript in subscripts if subscript != ":"]
        branches = [head for head, loop in zip(statement.heads, loops, strict=True) if not loop]
        if sorted(subscripts) != sorted(counters) or not self._are_fixed_branches(branches):
            return False
        if not self._rank(parsed(found.left)) and any(
            self._rank(parsed(argument)) for argument in found.arguments
        ):
            return False
        return self._is_positive(found.arguments[-1]) and name not in self.graph.above([name])

    def _is_positive(self, scale: str) -> bool:
        """A scale that may not be has no density there, and so would confine the link."""
        texts, seen = [scale], set[str]()
        for i, _ in enumerate(texts):
            texts[i] = re.sub(r"\b(exp|abs|inv_logit)\s*\(.*\)|\[.*?\]", "", texts[i])
            names, seen = words(texts[i]) - seen, seen | words(texts[i])
            texts += [s.text.partition("=")[2] for s in self.model if names & set(s.assigns)]
        sides = ("lower", "upper") if re.search(r"(?<!\de)-", "".join(texts)) else ("lower",)
        free = [k for k in seen if k in self.links or self._block_of(k) == "parameters"]
        is_bounded = all(self.declared[name].bound(side) for name in free for side in sides)
        return is_bounded or not self.involved.intersection(free)

    def _are_fixed_branches(self, heads: Sequence[str]) -> bool:
        blocks = {self._block_of(name) for name in words(*heads)}
        return all(h.startswith("if") for h in heads) and blocks <= {"", "data", "transformed data"}

    def _rank(self, node: ast.AST) -> int:
        """Zero for an expression that is surely one number, and otherwise its axes."""
        match node:
            case ast.Name(name) if name[1:] in self.declared:
                return len(self.declared[name[1:]].dimensions)
            case ast.Subscript(whole, index):
                subscripts = index.elts if isinstance(index, ast.Tuple) else [index]
                return self._rank(whole) - sum(not self._rank(one) for one in subscripts)
            case ast.BinOp(left, ast.Mult(), right) if self._rank(left) == self._rank(right) == 1:
                return 0  # A row times a column.
            case ast.Call(ast.Name(name)):
                if name[1:] in REDUCING or re.search(rf"\breal\s+{name[1:]}\b", self.functions):
                    return 0
                if self._own_functions(f"{name[1:]}(") or re.search(
                    "vector|array|matrix|simplex", name
                ):
                    return 1
            case ast.List() | ast.Set() | ast.Slice():
                return 1
        return max(map(self._rank, ast.iter_child_nodes(node)), default=0)

    def _passes(self, heads: Sequence[str], counters: dict[str, int]) -> Iterator[dict[str, int]]:
        """The loops' counters, for each time that a statement under these heads is run."""
        if not heads:
            yield counters
        elif heads[0].startswith("if"):
            if self.value(heads[0][2:], counters):
                yield from self._passes(heads[1:], counters)
        else:
            loop = re.fullmatch(r"for ?\( ?(\w+) in ([^:]+):(.+)\)", heads[0])
            if not loop or any(s.text in ("break", "continue") for s in self.model):
                raise UnknownPrior(f"the loop '{heads[0][:60]}' is not read")
            for step in range(self.value(loop[2], counters), self.value(loop[3], counters) + 1):
                yield from self._passes(heads[1:], counters | {loop[1]: step})

    def _factors(self, name: str, numbers: Array, linked: Array) -> Iterator[tuple[Any, Array]]:
        """The distributions of this variable's `linked` elements, each with their `numbers`."""
        declaration, (lower, upper) = self.declared[name], self.limits(name)
        waiting = set(linked.flat) & set(numbers.flat)

        def limits_of(elements: Array) -> list[Any]:
            ends = (_for_each(end, numbers).ravel() for end in (lower, upper))
            return [end[elements - numbers.flat[0]] for end in ends]

        for statement, found in self.sampling:
            for counters in self._passes(statement.heads, {}) if found.variable == name else ():
                named = np.asarray(self.value(found.left, counters | {name: numbers}))
                is_linked = np.isin(named, linked)
                if not is_linked.any():
                    continue
                elements = named[is_linked]
                if len(waiting.intersection(elements)) < len(elements):
                    raise UnknownPrior(f"{name} is given a distribution more than once")
                waiting.difference_update(elements)
                arguments = [self.value(text, counters) for text in found.arguments]
                if (declaration.kind, found.family, named.ndim) == ("simplex", "dirichlet", 1):
                    yield made(stats.dirichlet, *arguments), named
                    continue
                if found.family not in FAMILIES or declaration.kind != declaration.free_kind:
                    raise UnknownPrior(
                        f"'{statement.text[:60]}' is not read for the type {declaration.kind}"
                    )
                ends = limits_of(elements)
                for i, text in enumerate(found.ends):
                    if text.strip():
                        ends[i] = (np.maximum, np.minimum)[i](ends[i], self.value(text, counters))
                arguments = [_alike(_for_each(value, named)[is_linked]) for value in arguments]
                yield (
                    truncated(made(FAMILIES[found.family], *arguments), *map(_alike, ends)),
                    elements,
                )
        if waiting:
            elements = np.array(sorted(waiting))
            low, high = map(_alike, limits_of(elements))
            if declaration.kind != declaration.free_kind:
                raise UnknownPrior(f"the constraint of a {declaration.kind} changes it")
            is_bounded = declaration.block == "parameters" and np.isfinite(high - low).all()
            yield stats.uniform(low, high - low) if is_bounded else FlatPrior(), elements


def _for_each(value: Any, elements: Array) -> Array:
    try:
        return np.broadcast_to(value, elements.shape).astype(float)
    except ValueError:
        raise UnknownPrior("its distribution or bounds have more values than it has") from None


def _alike(values: Array) -> Any:
    return values[0] if np.all(values == values[0]) else values
