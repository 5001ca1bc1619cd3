"""The order of the layers, read from the import statements."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_coupled_hmc"
# Each imports only from those before it, in the package and in these two of its folders.
ORDERS = {
    "": [
        *("exceptions", "validation", "trees", "medians", "randomness", "progress", "global_state"),
        *("allocator", "couplings", "compiler", "user_code", "potentials", "pyro_model", "problem"),
        *("dynamics", "transitions", "estimation", "fusion", "tuning", "results", "execution"),
        *(
            "analysis",
            "derivatives",
            "drop_in",
            "kernels",
            "sampler",
            "versions",
            "device_check",
            "__init__",
        ),
        *("__main__", "targets", "experiments"),
    ],
    ".compiler": [
        *(
            "internals",
            "identities",
            "live",
            "graph",
            "large_values",
            "scratch",
            "capture",
            "passes",
        ),
        *("lanes", "inductor", "paths", "plain", "widening", "trace", "staged", "backends"),
        *("branches", "cost", "audit", "choice", "function", "steps", "affine", "__init__"),
    ],
    ".tuning": [
        *("__init__", "thresholds", "options", "settings", "records", "budget", "context"),
        *("short_runs", "chains", "warmup", "modes", "findings", "geometry", "warp_fit"),
        *("warping", "run_length", "taming", "steps_needed", "trials", "draft", "step_size"),
        "first_guess",
        *(
            "chaos",
            "comparison",
            "stability",
            "separation",
            "waiting",
            "sizing",
            "rechecking",
            "pilot",
        ),
    ],
}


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


PATHS = {
    ".".join(["", *path.relative_to(PACKAGE).with_suffix("").parts]): path
    for path in PACKAGE.rglob("*.py")
}
IMPORTS = {module: set(imports_of(path)) for module, path in PATHS.items()}


def mentioning(pattern):
    return {name for name, path in PATHS.items() if re.search(pattern, path.read_text("utf-8"))}


def layer(name):
    return name.split(".")[1]


def users_of(prefix):
    return {module for module, names in IMPORTS.items() if any(n.startswith(prefix) for n in names)}


@pytest.mark.parametrize("folder", ORDERS)
def test_a_layer_imports_only_from_those_before_it(folder):
    order = ORDERS[folder]

    def part(name):
        return layer(name.removeprefix(folder))

    inside = [module for module in IMPORTS if module.startswith(f"{folder}.")]
    assert {part(module) for module in inside} == set(order)
    backward = [
        (module, name)
        for module in inside
        for name in IMPORTS[module]
        if name.startswith(f"{folder}.") and order.index(part(name)) > order.index(part(module))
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


def test_only_the_pyro_model_knows_effect_handlers():
    """`user_code.scope` only blocks those of the caller."""
    users = users_of("pyro.poutine") | mentioning(r"\bpoutine\b")
    assert {layer(module) for module in users - {".user_code.scope"}} == {"pyro_model"}


def test_potentials_and_the_sampler_proper_import_no_pyro():
    pure = {"potentials", "problem", "dynamics", "transitions", "estimation", "fusion", "tuning"}
    assert not {layer(module) for module in users_of("pyro")} & pure


@pytest.mark.parametrize(
    ("pattern", "owners"),
    [
        (r"\.(branches|sole_branch|fused_steps\[)", ".compiler."),
        (r"\.branches\.append|branch\.code = |\.branches = ", ".compiler.choice"),
        (
            r"(?<!def )(?<!class )(?<![\w`])(fuse|OuterScan|Piece)\(|(?<![.\w])(?<!def )scan\([^*]",
            ".fusion",
        ),
        (r"raise Disagreement", ".compiler.audit."),
        (r"except Disagreement as", ".problem.limits"),
    ],
    ids=["traces", "path", "fusing", "verdicts", "retries"],
)
def test_each_decision_about_fast_paths_has_one_owner(pattern, owners):
    users = mentioning(pattern)
    assert users and all(module.startswith(owners) for module in users), users


def test_no_code_asks_which_move_or_kernel_it_has():
    assert not mentioning(r"isinstance\([^)]*(Metropolis|Multinomial|NoUTurn|CoupledNUTS)") - {
        module for module in IMPORTS if layer(module) in ("pyro_model", "user_code")
    }
