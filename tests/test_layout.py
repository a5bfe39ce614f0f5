"""The rules of the package's layout."""

import ast
import graphlib

from helpers import ROOT

PACKAGE = ROOT / "rpofsf_gym"
LAYERS = ["_support", "_model", "_native", "_choices", "_trusted", "_search", "_runtime"]
TREES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imported_by(path):
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                options = (base / name.name).with_suffix(".py"), base / name.name / "__init__.py"
                options += base.with_suffix(".py"), base / "__init__.py"
                yield next(option for option in options if option in TREES)


def test_there_are_no_import_circles():
    order = graphlib.TopologicalSorter({path: set(imported_by(path)) for path in TREES})
    assert len(list(order.static_order())) == len(TREES)


def test_each_layer_imports_only_those_below_it():
    for path in TREES:
        layer = path.relative_to(PACKAGE).parts[0]
        for other in imported_by(path) if layer in LAYERS else ():
            assert other.relative_to(PACKAGE).parts[0] in LAYERS[: LAYERS.index(layer) + 1], path


def test_no_private_member_is_used_outside_its_file():
    for path, tree in TREES.items():
        own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        for node in ast.walk(tree):
            is_private = isinstance(node, ast.Attribute) and node.attr.startswith("_")
            if is_private and not node.attr.endswith("__") and node.attr not in own:
                is_named_tuple = node.attr in ("_replace", "_asdict", "_fields", "_make")
                owner = ast.unparse(node.value)
                assert is_named_tuple or owner in ("self", "cls", "os"), (
                    f"{path}: {ast.unparse(node)}"
                )
