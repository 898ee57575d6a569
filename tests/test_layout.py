import ast
import importlib.util

from support import ROOT

FOUNDATION = {"analytic", "drivers", "media"}
# What each part may import, besides itself and the private helpers at the top.
ALLOWED = {name: set() for name in FOUNDATION} | {"spectral": {"media"}, "meshing": {"media"}}
ALLOWED["fem"] = {"media", "meshing", "analytic"}
ALLOWED["accuracy"] = FOUNDATION | {"meshing", "fem"}
ALLOWED["verification"] = ALLOWED["studies"] = ALLOWED["accuracy"] | {"accuracy"}
ALLOWED["plot"] = ALLOWED["studies"] | {"studies"}
ALLOWED["cli"] = ALLOWED["plot"] | {"plot", "verification"}


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path in (ROOT / "fem_embed").rglob("*.py"):
        part = path.relative_to(ROOT).with_suffix("").parts[1]
        names = [name.split(".") for name in imports(path)]
        used = {name[1] for name in names if name[0] == "fem_embed"} & ALLOWED.keys()
        assert part.startswith("__") or used <= ALLOWED.get(part, set()) | {part}, path
        assert part == "meshing" or not {"gmsh", "pygmsh"} & {name[0] for name in names}, path
