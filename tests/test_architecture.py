"""Imports run one way, and an underscore means what it says."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import melding
import melding.engines

SOURCE = Path(melding.__file__).parents[1]
FILES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("melding", "melding_paper")
    for path in (SOURCE / package).rglob("*.py")
}
# Lowest first. Each may import itself and those in earlier rows.
LIBRARY = ["arrays errors", "vectors", "model", "runtime files", "core", "mcmc engines draws"]
LIBRARY += ["approximate", "runs", "diagnostics", "sampling", "mixed plots toolkit"]
PAPER = ["common", "studies", "review", "book", "cli", "__main__"]
DOORS = {"melding", "melding.engines", "melding.mixed", "melding.plots", "melding.toolkit"}


def imports(module):
    """The modules of ours that it imports, anywhere in its text."""
    path = FILES[module]
    package = module.split(".") if path.stem == "__init__" else module.split(".")[:-1]
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else []
            base = ".".join(filter(None, [*above, node.module]))
            found |= {
                f"{base}.{a.name}" if f"{base}.{a.name}" in FILES else base for a in node.names
            }
    return found & FILES.keys()


def place(module):
    """Its height in its package, and the folder or file that it belongs to."""
    package, part, *_ = *module.split("."), ""
    rows = LIBRARY if package == "melding" else PAPER
    others = len(rows) if not part else -1  # A part that no row lists.
    return next((i for i, row in enumerate(rows) if part in row.split()), others), part


def test_no_files_import_each_other_in_a_circle():
    graph = {module: imports(module) for module in FILES}
    assert "melding.core.blocks" in graph["melding.core.merge"]
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_each_folder_imports_only_those_below_it():
    for module in FILES:
        assert place(module)[0] >= 0, module
        for other in imports(module):
            if other.split(".")[0] == module.split(".")[0]:
                (high, folder), (low, other_folder) = place(module), place(other)
                assert low < high or folder == other_folder, (module, other)
            else:
                assert module.startswith("melding_paper") and other in DOORS, (module, other)


def test_the_core_is_short_imports_only_plumbing_and_generates_no_code():
    core = [module for module in FILES if module.startswith("melding.core")]
    assert sum(FILES[module].read_text(encoding="utf-8").count("\n") for module in core) < 1300
    used = {name.removeprefix("melding.") for module in core for name in imports(module)}
    outside = {name for name in used if not name.startswith(("core", "model"))}
    assert outside == {"arrays", "errors", "vectors", "runtime.evaluator"}
    for module in core:
        nodes = ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8")))
        names = {node.id for node in nodes if isinstance(node, ast.Name)}
        assert not names & {"exec", "eval", "compile", "open", "__import__"}, module


@pytest.mark.parametrize("package", ["melding", "melding_paper"])
def test_no_module_uses_anothers_private_name(package):
    for path in (SOURCE / package).rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {
            "_replace",
            "_asdict",
            "_getvalue",
            "_rand",
            "_exit",
            "_fields",
            "_can_compile",
            "_default_transform",
        }  # Those of other libraries.
        used = {node.attr for node in attributes} - own
        used |= {a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names} - own
        assert not [name for name in used if name[0] == "_" and name[-2:] != "__"], path


def test_public_classes_have_only_documented_methods():
    documented = (SOURCE.parent / "docs" / "api.md").read_text()
    for module in (melding, melding.engines):
        for kind in filter(lambda k: isinstance(k, type), map(vars(module).get, module.__all__)):
            ours = [base for base in kind.__mro__ if base.__module__.startswith("melding.")]
            methods = {k for base in ours for k in vars(base) if callable(getattr(kind, k, None))}
            hidden = [name for name in methods if name[0] != "_" and name not in documented]
            assert not hidden, kind
