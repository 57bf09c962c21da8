"""The prior that a Stan program states for a link, where that is certain.

Stan has no graph, and any statement may add to a prior. So `mu ~ normal(0, 2)` is taken as the
marginal only if every other statement that involves mu, however indirectly, is one of these:

    an assignment, with no bounds to enforce
    a likelihood, which has data on its left
    the one distribution of an unbounded parameter, from a family that then integrates to one
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from melding.arrays import Array
from melding.files.node_names import variable_of

from . import stan_text
from .graph import UnknownPrior
from .stated import FlatPrior, truncated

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
ON_THE_LINE = ("normal", "student_t", "cauchy", "logistic", "double_exponential")
BLOCKS = ("transformed data", "transformed parameters", "model")
_SAMPLING = (
    r"(?P<left>[^~]+)~\s*(?P<family>\w+)\s*\((?P<arguments>.*)\)",
    r"target\s*\+=\s*(?P<family>\w+)_lu?p[dm]f\s*\((?P<left>[^|]+)\|?(?P<arguments>.*)\)",
)


class Statement(NamedTuple):
    text: str
    is_nested: bool  # In a loop, a branch or braces.
    # If it states a distribution:
    left: str = ""
    family: str = ""
    arguments: str = ""


def _words(text: str) -> set[str]:
    return set(re.findall(r"[A-Za-z]\w*", text))


def _statements(code: str) -> Iterator[Statement]:
    """The head of a loop or a branch counts as a statement of its own."""
    for span in filter(None, (stan_text.block(code, name) for name in BLOCKS)):
        at, depth, governed = span.start, 0, False
        while code[at : span.stop].strip():
            piece = re.compile(r"\s*(?:([{}])|else\b|(?:for|if|while)\s*\(|([^;]*);?)").match(
                code, at, span.stop
            )
            assert piece
            end = stan_text.closing(code, piece.end() - 1) if piece[0][-1] == "(" else piece.end()
            text, at = " ".join(code[at:end].split()).rstrip(";"), end
            depth += {"{": 1, "}": -1}.get(piece[1], 0)
            plain = re.sub(r"\)\s*T\s*\[[^\]]*\]$", ")", text)
            found = next(filter(None, (re.fullmatch(form, plain) for form in _SAMPLING)), None)
            # The last bracket must be the distribution's own, with nothing added after it.
            if found and stan_text.closing(plain, plain.index("(", found.end("family"))) == len(
                plain
            ):
                left = found["left"].replace(" ", "")
                yield Statement(
                    text, bool(depth or governed), left, *found.group("family", "arguments")
                )
            elif not piece[1]:
                yield Statement(text, bool(depth or governed))
            governed = piece[1] is None and piece[2] is None


def _assigned(text: str) -> str:
    """The variable that a statement assigns to, if it does no more than that."""
    found = re.fullmatch(r"[\w\s\[\],]*?(\w+)\s*(?:\[[^=]*\])?\s*[-+*/]?=(?!=).*", text)
    is_plain = found and found[1] not in ("target", "jacobian") and not re.search(r"_lp\b", text)
    return found[1] if found and is_plain else ""


def _number(text: str, data: Mapping[str, Array]) -> Any:
    text = text.strip()
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    if text in data:
        return data[text].astype(float)[()]
    raise UnknownPrior(f"'{text}' is neither a number nor an item of the data")


def _require_no_other_prior(
    statements: list[Statement],
    declared: Mapping[str, stan_text.Declaration],
    links: Collection[str],
) -> None:
    """Follow the links through assignments and through the parameters that are drawn from them."""
    involved, before = set(links), set[str]()
    while involved != before:
        before = set(involved)
        for statement in statements:
            if _words(statement.arguments or statement.text) & involved:
                name = variable_of(statement.left) or _assigned(statement.text)
                if not (statement.left and name in declared and declared[name].block == "data"):
                    involved |= {name} - {""}
    for name, declaration in declared.items():
        if _words(declaration.bounds) & involved:
            raise UnknownPrior(f"the bounds of {name} depend on the link")
    lefts = [variable_of(statement.left) for statement in statements]
    for statement, name in zip(statements, lefts, strict=True):
        if not _words(statement.text) & involved:
            continue
        one = declared.get(name)
        if name in links:  # Its own prior, if nothing else is involved.
            harmless = not _words(statement.arguments) & involved
        elif one and one.block == "data":
            harmless = not _words(statement.left) & involved
        elif one:
            is_free = not one.bounds.strip() and one.kind == one.free_kind
            # In a loop it must be indexed, or else it would be given that distribution many times.
            form = r"\w+\[[a-zA-Z_,]+\]" if statement.is_nested else r"\w+"
            is_whole = re.fullmatch(form, statement.left) and statement.text[-1] == ")"
            harmless = bool(is_free and is_whole and lefts.count(name) == 1)
            harmless &= statement.family in ON_THE_LINE and name not in _words(statement.arguments)
        else:
            is_declaration = re.fullmatch(rf"(array|{stan_text.TYPES})\b[^=<]*", statement.text)
            harmless = bool(_assigned(statement.text) or is_declaration)
        if not harmless:
            raise UnknownPrior(f"the statement '{statement.text[:60]}' may be part of it")


def stated_prior(code: str, data: Mapping[str, Array], node: Any, links: Collection[str]) -> Any:
    """Of `node`. `links` are the variables behind all of the submodel's links."""
    declared, statements = stan_text.declarations(code), list(_statements(code))
    declaration = declared.get(variable_of(node)) if isinstance(node, str) else None
    if not declaration:
        raise UnknownPrior(f"{node} is not one parameter or one item of data")
    _require_no_other_prior(statements, declared, links)
    variable, node = variable_of(node), node.replace(" ", "")
    # A statement about another single element says nothing of this one.
    is_element = re.compile(r"\w+\[[\d,]+\]").fullmatch
    own = [
        statement
        for statement in statements
        if variable_of(statement.left) == variable
        and not (is_element(node) and is_element(statement.left) and statement.left != node)
    ]
    if len(own) > 1 or any(s.is_nested or s.left not in (node, variable) for s in own):
        raise UnknownPrior(f"{node} does not have one statement, outside any loop or branch")
    arguments = [_number(a, data) for s in own for a in stan_text.parts(s.arguments) if a.strip()]
    if declaration.kind == "simplex" and node == variable and own and own[0].family == "dirichlet":
        return stats.dirichlet(*arguments)
    if declaration.kind != declaration.free_kind:
        raise UnknownPrior(f"the constraint of a {declaration.kind} changes it")
    lower = _number(declaration.bound("lower"), data) if declaration.bound("lower") else -np.inf
    upper = _number(declaration.bound("upper"), data) if declaration.bound("upper") else np.inf
    if node != variable and any(map(np.ndim, (*arguments, lower, upper))):
        raise UnknownPrior(f"{node} is part of a variable whose elements differ")
    if not own:
        is_bounded = declaration.block == "parameters" and np.isfinite(upper - lower).all()
        return stats.uniform(lower, upper - lower) if is_bounded else FlatPrior()
    if own[0].family not in FAMILIES:
        raise UnknownPrior(f"the distribution in '{own[0].text[:60]}' is not read")
    ends = re.search(r"T\s*\[([^,]*),([^,]*)\]$", own[0].text)
    if not ends and own[0].text[-1] != ")":
        raise UnknownPrior(f"the truncation in '{own[0].text[:60]}' is not read")
    if ends and ends[1].strip():
        lower = np.maximum(lower, _number(ends[1], data))
    if ends and ends[2].strip():
        upper = np.minimum(upper, _number(ends[2], data))
    return truncated(FAMILIES[own[0].family](*arguments), lower, upper)
