"""What packages may not rely on."""

import ast
import re

from helpers import ROOT


def private_names(tree):
    """Those that a module defines, and those that it uses on other objects or imports."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
            (defined if is_own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
    return defined, {name for name in used if name.startswith("_") and not name.endswith("__")}


def test_no_package_touches_anothers_private_names():
    of_libraries = {"_replace", "_fields", "_asdict", "_make", "_exit"}
    of_libraries |= {"_original_arg", "_used_options", "_ufl_expr_reconstruct_"}
    for package in [*(ROOT / "fem_lagrom").glob("[a-z]*/"), ROOT / "forms", ROOT / "meshes"]:
        names = [private_names(ast.parse(path.read_text())) for path in package.glob("*.py")]
        defined, used = (set().union(*each) for each in zip(*names, strict=True))
        assert used - defined - of_libraries == set(), package.name


def test_the_check_of_private_names_can_fail():
    defined, used = private_names(ast.parse("def f(self, basis): self._a = basis._modes"))
    assert used - defined == {"_modes"}


def test_only_the_adapter_uses_the_internals_of_firedrake():
    modules = r"(from|import) (finat|FIAT|gem|pyop2|tsfc|firedrake\.\w+)\b"
    members = (
        r"\.(_original_arg|_used_options|_ufl_\w+|dof_dset|unique_markers|cell_node_map|finat_element"
        r"|fiat_equivalent|topology_dm|parloops|_ctx)\b"
    )
    sources = [
        path for name in ("fem_lagrom", "forms", "meshes") for path in (ROOT / name).rglob("*.py")
    ]
    users = [path.name for path in sources if re.search(f"{modules}|{members}", path.read_text())]
    assert users == ["internals.py"]
