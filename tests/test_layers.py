"""The order of the layers, read from the import statements."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torch_coupled_hmc"
# Each imports only from those before it.
ORDER = [
    *("exceptions", "validation", "trees", "randomness", "progress", "global_state"),
    *("couplings", "compiler", "potentials", "dynamics", "transitions", "estimation", "tuning"),
    *("results", "execution", "analysis", "drop_in", "kernels", "sampler", "__init__"),
    *("targets", "experiments"),
]


def imports_of(path):
    """Dotted paths, with ours starting at a dot. A name may be a module, so it is part of one."""
    folder = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["", *folder[: len(folder) + 1 - node.level]] if node.level else []
            parts = [*base, *filter(None, [node.module])]
            yield from (".".join([*parts, alias.name]) for alias in node.names)


IMPORTS = {
    ".".join(["", *path.relative_to(PACKAGE).with_suffix("").parts]): set(imports_of(path))
    for path in PACKAGE.rglob("*.py")
}


def layer(name):
    return name.split(".")[1]


def users_of(prefix):
    return {module for module, names in IMPORTS.items() if any(n.startswith(prefix) for n in names)}


def test_a_layer_imports_only_from_those_before_it():
    assert {layer(module) for module in IMPORTS} == set(ORDER)
    backward = [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if name.startswith(".") and ORDER.index(layer(name)) > ORDER.index(layer(module))
    ]
    assert not backward
    assert not users_of("torch_coupled_hmc")


def test_no_modules_import_each_other():
    graph = {
        module: {other for other in IMPORTS for name in names if f"{name}.".startswith(f"{other}.")}
        for module, names in IMPORTS.items()
    }
    assert any(graph.values())
    graphlib.TopologicalSorter(graph).prepare()


def test_the_compiler_is_used_through_its_interface_and_knows_no_pyro():
    inner = {module for module in IMPORTS if layer(module) == "compiler"}
    assert {user for module in inner for user in users_of(f"{module}.")} <= inner
    assert not inner & (users_of("pyro") | users_of(".couplings"))


def test_only_potentials_know_pyros_effect_handlers():
    assert {layer(module) for module in users_of("pyro.poutine")} == {"potentials"}
