"""Stan source as text: its includes, statements and declarations, and its links freed.

Every rewrite keeps each statement on its line, so Stan's line numbers stay true.
"""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from melding.engines.brackets import closing, outermost
from melding.engines.installed import EngineError
from melding.files.tables import read_text
from melding.model import constraints

# The types that have a constraint, each with what `constraints.py` can mend of it.
VECTORS = {
    "simplex": [constraints.SHARES],
    "unit_vector": [constraints.UNIT_LENGTH],
    "ordered": [constraints.ORDERED],
    "positive_ordered": [constraints.ORDERED],
    "sum_to_zero_vector": [constraints.ZERO_SUM],
}
MATRICES = {
    "cov_matrix": [constraints.SYMMETRIC],
    "corr_matrix": [constraints.SYMMETRIC, constraints.UNIT_DIAGONAL],
    "cholesky_factor_corr": [constraints.UNIT_LENGTH],
    "cholesky_factor_cov": [],
    "row_stochastic_matrix": [constraints.SHARES],
    "column_stochastic_matrix": [constraints.COLUMN_SHARES],
    "sum_to_zero_matrix": [constraints.ZERO_SUM, constraints.COLUMN_ZERO_SUM],
}
BLOCKS = (
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    "generated quantities",
)
TYPES = "|".join(["int", "real", "vector", "row_vector", "matrix", *VECTORS, *MATRICES])
_INCLUDE = r"""#include\s*[<"']?(?P<file>[^>"'\n]+?)[>"']?[ \t\r]*(?://.*)?$"""
_ASIDE = re.compile(rf'(?m){_INCLUDE}|"[^"\n]*"|//.*|#.*|/\*[\s\S]*?\*/')


def plain(source: str, folder: Path, depth: int = 0) -> str:
    """Without comments, and with each included file on the line that names it."""

    def replace(match: re.Match[str]) -> str:
        if not match["file"]:
            return match[0] if match[0][0] == '"' else " " + "\n" * match[0].count("\n")
        if depth > 10:
            raise EngineError(f"{folder / match['file']}: expected includes to end; found a cycle")
        return " ".join(plain(read_text(folder / match["file"]), folder, depth + 1).splitlines())

    return _ASIDE.sub(replace, source)


def unused(name: str, text: str) -> str:
    """A name of ours, lengthened until the program has none like it."""
    return unused(f"{name}0", text) if name in text else name


def bracketed(text: str, start: int, opener: str) -> tuple[str, int]:
    """The brackets that come next, if they are of this kind, and where they end."""
    found = re.compile(rf"\s*{re.escape(opener)}").match(text, start)
    if found:
        end = closing(text, found.end() - 1)
        return text[start:end], end
    return "", start


def parts(inside: str) -> list[str]:
    """Split at the outermost commas."""
    commas = [p for p in outermost(inside, 0) if inside[p] == ","]
    return [inside[a + 1 : b] for a, b in zip([-1, *commas], [*commas, len(inside)], strict=True)]


def block(text: str, name: str) -> range | None:
    """The positions between the braces of a block, such as "transformed data"."""
    words = r"\s+".join(name.split())
    found = re.search(rf"(?:^|\}})\s*{words}\s*\{{", text)
    return range(found.end(), closing(text, found.end() - 1) - 1) if found else None


def words(*texts: str) -> set[str]:
    return set(re.findall(r"(?<![\w.])[A-Za-z]\w*", " ".join(texts)))


class Statement(NamedTuple):
    text: str  # On one line, without its semicolon or what its strings say.
    block: str
    heads: tuple[str, ...]  # Of the loops and branches around it. An `else` is written as an `if`.
    span: range

    @property
    def assigns(self) -> list[str]:
        """The variables that it gives values to, if it is a declaration or a plain assignment."""
        declaration = _declaration(self)
        if declaration:
            return declaration.names if "=" in self.text.replace(declaration.bounds, "") else []
        name = re.match(r"(?!(target|jacobian)\b)\w+", self.text)
        outside = "".join(self.text[p] for p in outermost(self.text, 0)).replace(" ", "")
        return [name[0]] if name and re.match(r"\w+(\.?[-+*/])?=(?!=)", outside) else []


def statements(text: str, blocks: Sequence[str] = BLOCKS) -> list[Statement]:
    found: list[Statement] = []

    def read(at: int, name: str, heads: tuple[str, ...]) -> int:
        """One statement, with any that it governs. Returns where it ends."""
        opening = re.compile(r"\s*(?:\{|(for|if|while|profile)\s*\()").match(text, at)
        if not opening:
            end = next((p for p in outermost(text, at) if text[p] == ";"), len(text))
            line = " ".join(re.sub(r'"[^"]*"', '""', text[at:end]).split())
            found.append(Statement(line, name, heads, range(at, end + 1)))
            return end + 1
        end = closing(text, opening.end() - 1)
        if not opening[1]:
            at = opening.end()
            while text[at : end - 1].strip():
                at = read(at, name, heads)
            return end
        head = " ".join(text[at:end].split())
        at = read(end, name, heads if opening[1] == "profile" else (*heads, head))
        otherwise = re.compile(r"\s*else\b").match(text, at) if opening[1] == "if" else None
        return read(otherwise.end(), name, (*heads, f"if (!{head[2:]})")) if otherwise else at

    for name in blocks:
        span = block(text, name)
        if span:
            read(span.start - 1, name, ())
    return found


class Declaration(NamedTuple):
    block: str
    array: str
    kind: str
    bounds: str
    sizes: str
    names: list[str]
    span: range

    @property
    def free_kind(self) -> str:
        return (
            "matrix" if self.kind in MATRICES else "vector" if self.kind in VECTORS else self.kind
        )

    @property
    def constraints(self) -> Sequence[str]:
        return (VECTORS | MATRICES).get(self.kind, ())

    @property
    def is_constrained(self) -> bool:
        return bool(self.kind != self.free_kind or self.bound("lower") or self.bound("upper"))

    @property
    def dimensions(self) -> list[str]:
        """The expression for the length of each axis."""
        outer, inner = (
            parts(text.strip()[1:-1]) if text else [] for text in (self.array[5:], self.sizes)
        )
        return outer + inner * (2 if self.kind in MATRICES and len(inner) == 1 else 1)

    def bound(self, side: str) -> str:
        """The expression for "lower" or "upper". Empty if there is none."""
        pairs = (part.partition("=") for part in parts(self.bounds.strip()[1:-1]))
        return next((value.strip() for key, _, value in pairs if key.strip() == side), "")

    def written(self, name: str, free: bool = False) -> str:
        is_square = free and self.kind in MATRICES
        sizes = f"[{', '.join(self.dimensions[-2:])}]" if is_square else self.sizes
        kind = self.free_kind if free else self.kind + self.bounds
        return " ".join(f"{self.array} {kind}{sizes} {name}".split())


def declarations(
    text: str, blocks: Sequence[str] = ("data", "parameters")
) -> dict[str, Declaration]:
    found = filter(None, map(_declaration, statements(text, blocks)))
    return {name: declaration for declaration in found for name in declaration.names}


def _declaration(statement: Statement) -> Declaration | None:
    text = statement.text
    array, at = bracketed(text, len("array"), "[") if re.match(r"array\b", text) else ("", 0)
    kind = re.compile(rf"\s*({TYPES})\b").match(text, at)
    if not kind:
        return None
    bounds, at = bracketed(text, kind.end(), "<")
    sizes, at = bracketed(text, at, "[")
    names = [part.partition("=")[0].strip() for part in parts(text[at:])]
    array = array and f"array{array}"
    return Declaration(statement.block, array, kind[1], bounds, sizes, names, statement.span)


def with_free(text: str, linked: Collection[str]) -> str:
    """The program with these parameters unconstrained, so that they bring no Jacobian.

    Stan checks their constraints on copies instead, and the density is zero where those fail.
    """
    declared = declarations(text)
    freed = {k: d for k, d in declared.items() if k in linked and d.block == "parameters"}
    parameters = block(text, "parameters")
    if not (freed and parameters):
        return text
    prefix = unused("melding_copy_of", text)
    checks = " ".join(f"{d.written(f'{prefix}_{k}')} = {k};" for k, d in freed.items())
    transformed = block(text, "transformed parameters")
    if transformed:
        at = transformed.start
    else:
        at, checks = parameters.stop + 1, f" transformed parameters {{ {checks} }}"
    text = text[:at] + checks + text[at:]
    for span, one in sorted({(d.span.start, d.span.stop): d for d in freed.values()}.items())[::-1]:
        new = "".join(f" {one.written(name, name in freed)};" for name in one.names)
        text = text[: span[0]] + "\n" * text.count("\n", *span) + new + text[span[1] :]
    return text
