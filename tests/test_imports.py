"""The layout of the package, as `docs/architecture.md` gives it."""

import ast
import graphlib
import re
from functools import cache

import pytest
from support import ROOT

from lddmm_cli.cli import slddmm

PACKAGE = ROOT / "lddmm_cli"
# Each layer may import only itself and those after it.
LAYERS = [
    "__main__",
    "cli",
    "commands",
    "api",
    "workflows",
    "jobs",
    "plots",
    "report",
    "export",
    "views",
    "datasets",
    "recipes",
    "warping",
    "runtime",
    "cohorts",
    "prepare",
    "model_setup",
    "outputs",
    "config",
    "io",
    "inference",
    "stats",
    "shapes",
    "core",
    "values",
    "extras",
    "overrides",
    "notices",
    "errors",
    "__init__",
]
# The layers that may use each library that faces outwards
LIBRARIES = {
    "click": {"cli", "commands"},
    "tqdm": {"commands"},
    "matplotlib": {"plots", "workflows", "api"},
    "h5py": {"io"},
    "yaml": {"config"},
}
FROM_A_RESULT_ALONE = "plots", "report", "export", "views"
# What reads data, fits a model or simulates
WORK = (
    *("recipes", "warping", "runtime", "cohorts", "prepare", "model_setup", "io.readers", "core.simulation"),
    *(
        "inference.endpoints",
        "inference.cross_sectional",
        "inference.setup",
        "inference.em.fit",
        "inference.linear.fit",
    ),
)


@cache
def trees():
    """Parse every module. A package's name ends in `.__init__`."""
    paths = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    return {module: ast.parse(path.read_text()) for module, path in paths.items()}


@cache
def nodes_of(module):
    return list(ast.walk(trees()[module]))


@cache
def imports_of(module):
    """Return the package's modules that one imports anywhere, late or only for its types too."""
    imported = set()
    for node in nodes_of(module):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*module.split(".")[: -node.level], *(node.module.split(".") if node.module else [])]
            for alias in node.names:
                candidates = [*base, alias.name], [*base, alias.name, "__init__"], base, [*base, "__init__"]
                imported.add(next(name for name in map(".".join, candidates) if name in trees()))
    return imported


def loaded_with(module):
    """Return what importing a module runs: its imports, and the `__init__` of each other package that holds one."""
    loaded = set(imports_of(module))
    for imported in imports_of(module):
        parts = imported.split(".")
        packages = [".".join(parts[:depth]) for depth in range(1, len(parts))]
        loaded |= {f"{package}.__init__" for package in packages if not module.startswith(f"{package}.")}
    return loaded


def layer_of(module):
    return module.split(".")[0]


def modules_in(*layers):
    return [module for module in trees() if layer_of(module) in layers]


def test_imports_point_down_the_layers():
    for module in trees():
        for imported in imports_of(module):
            assert LAYERS.index(layer_of(imported)) >= LAYERS.index(layer_of(module)), f"{module} imports {imported}"


def test_no_modules_import_each_other_in_a_circle():
    try:
        graphlib.TopologicalSorter({module: loaded_with(module) for module in trees()}).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_figures_pages_and_exports_need_only_a_result():
    for module in modules_in(*FROM_A_RESULT_ALONE):
        assert not [imported for imported in imports_of(module) if imported.startswith(WORK)], module


def test_workflows_has_one_module_for_each_command():
    commands = {name.replace("-", "_").replace("test", "anova") for name in slddmm.commands}
    assert {module.split(".", 1)[1] for module in modules_in("workflows")} == {*commands, "tasks", "__init__"}


def test_commands_ask_the_family_and_not_whether_they_have_series():
    for module in modules_in("workflows", "jobs", "runtime", "export"):
        conditions = [node.test for node in nodes_of(module) if isinstance(node, ast.If | ast.IfExp)]
        asked = {node.attr for test in conditions for node in ast.walk(test) if isinstance(node, ast.Attribute)}
        assert not asked & {"course", "clock", "longitudinal"}, module


def test_libraries_stay_in_their_layers_and_nothing_prints():
    for module in trees():
        libraries = set()
        for node in nodes_of(module):
            if isinstance(node, ast.Import):
                libraries |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                libraries.add(node.module.split(".")[0])
            elif isinstance(node, ast.Name):
                assert node.id != "print", module
        assert "lddmm_cli" not in libraries, module
        assert all(layer_of(module) in LIBRARIES.get(library, LAYERS) for library in libraries), module


def test_every_module_and_public_function_says_what_it_does():
    for module, tree in trees().items():
        assert ast.get_docstring(tree), module
        for node in tree.body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
                assert ast.get_docstring(node), f"{module}.{node.name}"


def documented_names(definition):
    """Return the names that a function's or a class's docstring lists under Parameters or Attributes."""
    docstring = ast.get_docstring(definition) or ""
    names = set()
    for section in re.findall(r"(?ms)^(?:Parameters|Attributes)\n-+\n(.*?)(?=\n\n|\Z)", docstring):
        for heading in re.findall(r"(?m)^\S[^:\n]*", section):
            names.update(re.findall(r"\w+", heading))
    return names


def declared_names(definition):
    """Return the names of the arguments, variables, attributes and methods within a function or a class."""
    names = set()
    for node in ast.walk(definition):
        names.update(getattr(node, field, None) for field in ("arg", "id", "attr", "name"))
    return names


def test_docstrings_list_only_parameters_and_attributes_that_exist():
    for module, tree in trees().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and (names := documented_names(node)):
                assert names <= declared_names(node), f"{module}.{node.name}"
