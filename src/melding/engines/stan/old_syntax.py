"""Stan from before 2.33, rewritten for today's compiler, which can no longer upgrade it.

Only what today's Stan would refuse is changed, and each statement stays on its line.
"""

import re

from melding.engines.brackets import closing, outermost

from .syntax import TYPES, bracketed, parts, unused

_NOW_RESERVED = ("array", "complex", "lower", "multiplier", "offset", "tuple", "upper")
_RENAMED = {
    "binomial_coefficient_log": "lchoose",
    "cov_exp_quad": "gp_exp_quad_cov",
    "get_lp": "target",
    "increment_log_prob": "target += ",
    "multiply_log": "lmultiply",
}
_DISCRETE = "bernoulli|(beta_|neg_)?binomial|categorical|discrete_|hyperg|multinom|ordered_|poisson"
_TYPE = re.compile(rf"\b({TYPES})\b")


def modernised(text: str) -> tuple[str, dict[str, str]]:
    """`text` has no comments. Also returns the new name of each variable that needed one."""
    strings = re.findall(r'"[^"\n]*"', text)
    text, renamed = _with_free_names(re.sub(r'"[^"\n]*"', '""', text))
    text = _with_new_functions(_with_arrays(_with_equals(text)))
    return re.sub('""', lambda _: strings.pop(0), text), renamed


def _declared(text: str, kind: re.Match[str]) -> re.Match[str] | None:
    """The name that follows a type."""
    _, at = bracketed(text, bracketed(text, kind.end(), "<")[1], "[")
    return re.compile(r"\s*([A-Za-z]\w*)").match(text, at)


def _with_free_names(text: str) -> tuple[str, dict[str, str]]:
    declared = [_declared(text, kind) for kind in _TYPE.finditer(text)]
    names = {name[1] for name in declared if name}
    renamed = {name: unused(f"{name}_old", text) for name in _NOW_RESERVED if name in names}
    for old, new in renamed.items():
        keyword_or_name = rf"([<,]\s*{old}\s*=(?!=))|\b{old}\b"
        text = re.sub(keyword_or_name, lambda match, new=new: match[1] or new, text)  # type: ignore[misc]
    return text, renamed


def _with_equals(text: str) -> str:
    for target in list(re.finditer(r"(?:(?<=[;{})])|(?<=\belse\b))\s*\w+", text))[::-1]:
        at, subscripts = target.end(), "["
        while subscripts:
            subscripts, at = bracketed(text, at, "[")
        arrow = re.compile(r"\s*<-").match(text, at)
        if arrow:
            text = text[: arrow.end() - 2] + "= " + text[arrow.end() :]
    return text


def _with_arrays(text: str) -> str:
    text = re.sub(rf"\b({TYPES})(\s*\[[\s,]*\])", r"array\2 \1 ", text)  # In signatures.
    for kind in list(_TYPE.finditer(text))[::-1]:
        name = _declared(text, kind)
        if not name:
            continue
        sizes, end = bracketed(text, name.end(), "[")
        if sizes:
            start = kind.start()
            text = f"{text[:start]}array{sizes} {text[start : name.end()]}{text[end:]}"
    return text


def _with_new_functions(text: str) -> str:
    definition = rf"\b(?:{TYPES}|void)\s+(\w+)\s*\(\s*(?:data\s+)?(?:array\s*\[[\s,]*\]\s*)?(\w*)"
    own = dict(re.findall(definition, text))  # Each function, with its first argument's type.
    sampled = set(re.findall(r"~\s*(\w+)", text))

    def new_name(name: str) -> str:
        if name in _RENAMED and name not in own:
            return _RENAMED[name]
        old = re.fullmatch(r"(\w+?)(_cdf|_ccdf)?_log", name)
        if not old:
            return name
        if name in own and (old[1] not in sampled or f"{old[1]}_lpdf" in own):
            return name
        if old[2]:
            return f"{old[1]}_l{old[2][1:]}"
        discrete = own[name] == "int" if name in own else re.match(_DISCRETE, name)
        return f"{old[1]}_lpmf" if discrete else f"{old[1]}_lpdf"

    for call in list(re.finditer(rf"(~\s*|\b(?:{TYPES})\s+)?\b(\w+)(\s*)\(", text))[::-1]:
        before, name, end = call[1] or "", call[2], closing(text, call.end() - 1)
        if before.startswith("~"):
            continue
        inside, name = text[call.end() : end - 1], new_name(name)
        first, *rest = parts(inside)
        # These two gave reals even for integers, whose division would round down.
        if name == "fabs" and name not in own:
            name, inside = "abs", f"pow({inside}, 1)"  # Unlike a product, this takes arrays.
        if name == "if_else" and name not in own and len(rest) == 2:
            name, inside = "", f"({first}) ? ({rest[0]}) : ({rest[1]})"
            # As a whole subscript or right-hand side, Stan 2.32 let it be an integer.
            if not re.search(r"[=\[,]\s*@\s*[;\]]", f"{text[: call.start()]}@{text[end:]}"):
                inside = f"1.0 * ({inside})"
        conditioned = re.search(r"_(lpdf|lpmf|lcdf|lccdf|cdf)$", name) and not before
        outside_brackets = "".join(first[position] for position in outermost(first, 0))
        if conditioned and rest and "|" not in outside_brackets.replace("||", ""):
            inside = f"{first} |{','.join(rest)}"
        text = f"{text[: call.start()]}{before}{name}{call[3]}({inside}{text[end - 1 :]}"
    return text
