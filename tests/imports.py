"""The package's import graph, read from its source."""

import ast
import json
from functools import cache

from paths import ROOT

PACKAGE = ROOT / "src/collectorlab"
# The module behind each lazily exported name, such as `fit` or `analysis.rank_days`.
LAZY_MODULES = {
    f"{prefix}{alias.name}": f"{prefix}{node.module}"
    for prefix in ("", "analysis.", "plotting.")
    for node in ast.parse((PACKAGE / prefix[:-1] / "__init__.pyi").read_text(encoding="utf-8")).body
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
}


def _iter_imported_modules(source):
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(ast.Name("lab" | "collectorlab"), name) if name in LAZY_MODULES:
                yield LAZY_MODULES[name]
            case ast.ImportFrom("collectorlab", aliases):
                yield from (LAZY_MODULES.get(alias.name, alias.name) for alias in aliases)
            case ast.ImportFrom(str(module), aliases) if module.startswith("collectorlab."):
                yield (module := module.removeprefix("collectorlab."))
                names = (f"{module}.{alias.name}" for alias in aliases)
                yield from (LAZY_MODULES.get(name, name) for name in names)


@cache
def find_direct_imports(path):
    """Return the package's files that a module or notebook imports itself."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    paths = (PACKAGE / f"{name.replace('.', '/')}.py" for name in _iter_imported_modules(text))
    return frozenset(path for path in paths if path.is_file())


def find_transitive_imports(path):
    """Return the package's files that it imports, directly or not."""
    visited, pending = set(), [path]
    while pending:
        new = find_direct_imports(pending.pop()) - visited
        visited |= new
        pending += new
    return visited


def list_source_dependencies(*entry_files):
    """Return the top-level packages and modules that `entry_files` use, as DVC `deps`."""
    files = {*entry_files}.union(*map(find_transitive_imports, entry_files))
    names = {file.relative_to(PACKAGE).parts[0] for file in files if file.is_relative_to(PACKAGE)}
    return [f"src/collectorlab/{name}" for name in sorted(names)]
