"""BUGS as it is really written, adapted to the dialect of JAGS or NIMBLE.

Every rewrite keeps each statement on its line, so an engine's line numbers stay true.
"""

import re
from itertools import pairwise
from pathlib import Path

from melding.engines.brackets import closing, outermost
from melding.engines.installed import EngineError

_NAME = r"[A-Za-z][\w.]*"
# Classic BUGS names the model, and declares more.
_MODEL = r"(?<![\w.])model(\s+[\w.]+)?\s*(;[^{]*)?\{"
_DATA = r"(?<![\w.])data\s*\{"
_SUBSCRIPTS = re.compile(r"\s*\[")
_OPERATOR = re.compile(r"\s*\)?\s*(~|<-|=(?!=))")  # A link function's bracket may come first.
# NIMBLE's names for the arguments that JAGS takes by position.
_ARGUMENTS = {
    "dnorm": ("mean", "tau"),
    "dlnorm": ("meanlog", "taulog"),
    "dt": ("mu", "tau", "df"),
    "dmnorm": ("mean", "prec"),
    "dgamma": ("shape", "rate"),
    "dexp": ("rate",),
    "dunif": ("min", "max"),
    "dbeta": ("shape1", "shape2"),
    "dpois": ("lambda",),
    "ddirch": ("alpha",),
    **dict.fromkeys(["dlogis", "ddexp"], ("location", "rate")),
    **dict.fromkeys(["dbern", "dcat"], ("prob",)),
    **dict.fromkeys(["dbin", "dbinom", "dnegbin", "dmulti"], ("prob", "size")),
}
# Its other parameters, and the argument that each stands for.
_INSTEAD = {
    "sd": ("tau", "pow({}, -2)"),
    "sigma": ("tau", "pow({}, -2)"),
    "sdlog": ("taulog", "pow({}, -2)"),
    "var": ("tau", "1 / ({})"),
    "scale": ("rate", "1 / ({})"),
    "cov": ("prec", "inverse({})"),
}


def _blank(text: str) -> str:
    return "\n" * text.count("\n")


def uncommented(source: str) -> str:
    return re.sub(r"#.*|/\*[\s\S]*?\*/", lambda match: _blank(match[0]), source)


def model_only(source: str) -> str:
    """WinBUGS files often go on to list their data, which is not part of the model."""
    text = uncommented(source)
    found = re.search(_MODEL, text)
    return text[: closing(text, found.end() - 1)] + "\n" if found else text


def model_block(source: str) -> str:
    """The statements of the model, without its heading or its braces."""
    text = model_only(source)
    found = re.search(_MODEL, text)
    if found:
        return text[found.end() :].rstrip().removesuffix("}")
    text = text.strip()
    return text[1:-1] if text.startswith("{") else text


def after_model(source: str) -> str:
    """The rest of the file, with its lines where they were."""
    model = model_only(source)[:-1]
    return _blank(model) + uncommented(source)[len(model) :]


def for_jags(source: str) -> str:
    """NIMBLE's `T(dnorm(0, sd = s), 0, )` becomes `dnorm(0, pow(s, -2)) T(0, )`."""
    text = _truncation_last(re.sub(r"(?<![\w.])expit(?=\s*\()", "ilogit", model_only(source)))
    for found in reversed(list(re.finditer(rf"~\s*({_NAME})\s*\(", text))):
        start, end = found.end(), closing(text, found.end() - 1) - 1
        text = text[:start] + _by_position(found[1], text[start:end]) + text[end:]
    return text


def _by_position(family: str, text: str) -> str:
    """A distribution's arguments. Any that are not understood are left for JAGS to refuse."""
    commas = [position for position in outermost(text, 0) if text[position] == ","]
    named, unnamed, slots = {}, [], _ARGUMENTS.get(family, ())
    for before, after in pairwise([-1, *commas, len(text)]):
        argument = text[before + 1 : after]
        keyword = re.match(rf"\s*({_NAME})\s*=(?!=)", argument)
        if keyword:
            name, formula = _INSTEAD.get(keyword[1], (keyword[1], "{}"))
            named[name] = _blank(keyword[0]) + formula.format(argument[keyword.end() :])
        else:
            unnamed.append(argument)
    is_complete = len(named) + len(unnamed) == len(slots) == len(commas) + 1
    if not (is_complete and named.keys() <= set(slots)):
        return text
    return ",".join(named[slot] if slot in named else unnamed.pop(0) for slot in slots)


def _truncation_last(text: str) -> str:
    while True:
        found = re.search(rf"~(\s*)T\s*\((\s*{_NAME}\s*)\(", text)
        if not found:
            return text
        end = closing(text, found.end() - 1)
        arguments, bounds = text[found.end() - 1 : end], text[end:].replace(",", "", 1)
        text = f"{text[: found.start()]}~{found[1]}{found[2]}{arguments} T({bounds}"


def data_block(source: str) -> str:
    """JAGS's, as a model of its own. Empty if there is none."""
    text = model_only(source)
    found = re.search(_DATA, text)
    return f"model {text[found.end() - 1 : closing(text, found.end() - 1)]}" if found else ""


def defined_in(source: str) -> list[str]:
    return sorted(name for name in set(re.findall(_NAME, source)) if is_defined(source, name))


def for_nimble(source: str, path: Path) -> str:
    text = model_only(source)
    found = re.search(_DATA, text)
    if found:
        line = text[: found.start()].count("\n") + 1
        raise EngineError(
            f"{path}, line {line}: NIMBLE has no data block; pass those values as data"
        )
    return as_r(text)


def as_r(source: str) -> str:
    """The model block as R code that means what JAGS would take it to mean."""
    text = model_only(source)
    found = re.search(_MODEL, text)
    if found:
        text = _blank(text[: found.end()]) + "{" + text[found.end() :]
    for found in reversed(list(re.finditer(rf"~\s*({_NAME}\s*)\(", text))):
        end = closing(text, found.end() - 1)
        suffix = re.match(r"(\s*)([TI])\s*\(", text[end:])
        if suffix:
            distribution = text[found.start(1) : end]
            before, after = text[: found.start(1)], text[end + suffix.end() :]
            text = f"{before}{suffix[2]}({distribution},{suffix[1]}{after}"
    # BUGS needs nothing between two statements on a line, and R a semicolon.
    heads = [closing(text, head.end() - 1) for head in re.finditer(r"\b(for|if)\s*\(", text)]
    gap = r"(?<=[\w.)\]}])(?<!\bin)(?<!\belse)[ \t]+(?=[A-Za-z])(?!(in|else)\b)"
    text = re.sub(gap, lambda found: found[0] if found.start() in heads else "; ", text)
    # R ends a statement at a line's end, so an operator that starts a line moves up.
    return re.sub(r"(\s*\n\s*)(<-|[-+*/~])", r" \2\1", text)


def operator_after(text: str, end: int) -> str:
    """For a name that stops at `end`: `~`, `<-` or `=` if it is defined there, or else empty."""
    subscripts = _SUBSCRIPTS.match(text, end)
    found = _OPERATOR.match(text, closing(text, subscripts.end() - 1) if subscripts else end)
    return found[1] if found else ""


def _uses(text: str, name: str) -> list[re.Match[str]]:
    return list(re.finditer(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text))


def is_stochastic(source: str, variable: str) -> bool:
    text = uncommented(source)
    return any(operator_after(text, use.end()) == "~" for use in _uses(text, variable))


def is_defined(source: str, variable: str) -> bool:
    text = model_only(source)
    return any(operator_after(text, use.end()) for use in _uses(text, variable))


def is_only_read(source: str, variable: str) -> bool:
    return bool(_uses(model_only(source), variable)) and not is_defined(source, variable)


def explain(engine: str, message: str, source: str, path: Path) -> EngineError:
    """The engine's message on one line, after the place in the file that it concerns."""
    message = " ".join(message.split())
    text = uncommented(source)
    numbered = re.search(r"(?:on line |<text>:)(\d+)", message)
    line = int(numbered[1]) if numbered else _line_about(message, text)
    message = re.sub(r"<text>:\d+:\d+: (.*?)( \d+: .*)?$", r"\1", message)
    lines = text.split("\n")
    where = f", line {line} ({lines[line - 1].strip()[:80]})" if 0 < line <= len(lines) else ""
    return EngineError(f"{path}{where}: {engine} says: {message[:500]}")


def _line_about(message: str, text: str) -> int:
    """The first line that calls a function, or else defines a node, that the message names."""
    words = [word.rstrip(".") for word in re.findall(_NAME, message)]
    words = [word for word in words if word not in ("for", "in", "model", "a")]
    uses = [use for word in words for use in _uses(text, word)]
    calls = [use for use in uses if text[use.end() :].lstrip().startswith("(")]
    definitions = [use for use in uses if operator_after(text, use.end()) in ("~", "<-")]
    found = next(iter(calls + definitions + uses), None)
    return text[: found.start()].count("\n") + 1 if found else 0
