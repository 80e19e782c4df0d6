"""A digest of all the source code that a module can reach within its package."""

import ast
import hashlib
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path


@cache
def digest(module: str, path: Path) -> str:
    """The digest of the module in the file `path`, and of all that it imports, directly or not.

    It depends on their text alone, so it survives a copy. Raises `OSError` without the source.
    """
    root = path.parents[module.count(".") + (path.name == "__init__.py")]
    package = module.partition(".")[0]
    found: set[Path] = set()
    waiting = [path]
    while waiting:
        file = waiting.pop()
        if file not in found:
            found.add(file)
            for name in _imports(file, root):
                if name.partition(".")[0] == package:
                    waiting.extend(_files_of(name, root))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in sorted(found))).hexdigest()


@cache
def _imports(file: Path, root: Path) -> list[str]:
    """The full names that a file imports. Some are modules, and others are members of them."""
    parent = ".".join(file.parent.relative_to(root).parts)
    names = []
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), parent)
            names += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
    return names


def _files_of(name: str, root: Path) -> Iterator[Path]:
    stem = root.joinpath(*name.split("."))
    return (file for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file())
