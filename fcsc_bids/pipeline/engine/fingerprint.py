"""A fingerprint of the code that a step runs, read from the source.

Starting from the step's function, every name is followed to its definition: functions, Numba
kernels, constants and classes. Of a class, a method counts only if its name is used somewhere in
that code. Comments, docstrings, annotations and layout do not count, nor does Python's version.
Code that is reached by `getattr` with a computed name is missed.
"""

import ast
import hashlib
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from fcsc_bids.formats.files import content_hash

_PACKAGE = __name__.partition(".")[0]
# These decide where and when work runs, or what is said of it, but never a result.
_NEUTRAL = tuple(
    f"{_PACKAGE}.{name}"
    for name in (
        "pipeline.engine",
        "bids.records",
        "bids.migration",
        "kernel_cache",
        "errors",
        "cores",
    )
)
_WRITERS = f"{_PACKAGE}.pipeline.engine.outputs"
_UNCOUNTED = {"annotation", "returns", "type_comment", "type_params", "kind", "ctx"}
_Function = ast.FunctionDef | ast.AsyncFunctionDef


@dataclass
class _Module:
    folder: Path
    definitions: dict[str, list[ast.stmt]] = field(default_factory=dict)
    imports: dict[str, str] = field(default_factory=dict)  # local name -> dotted target
    statements: list[ast.stmt] = field(default_factory=list)  # whatever else runs on import


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _imports_of(node: ast.AST) -> dict[str, str]:
    if isinstance(node, ast.ImportFrom):
        return {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
    if isinstance(node, ast.Import):
        return {a.asname or a.name: a.name for a in node.names}
    return {}


def _defined_names(node: ast.stmt) -> list[str]:
    if isinstance(node, _Function | ast.ClassDef):
        return [node.name]
    if isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return [n.id for target in targets for n in ast.walk(target) if isinstance(n, ast.Name)]
    return []


@cache
def _source(name: str) -> Path | None:
    top, *rest = name.split(".")
    folders = getattr(sys.modules.get(top), "__path__", [])
    base = Path(next(iter(folders), "")).joinpath(*rest)
    candidates = [base / "__init__.py", base.with_suffix(".py")] if folders else []
    return next((path for path in candidates if path.is_file()), None)


@cache
def _module(name: str) -> _Module:
    path = _source(name)
    assert path is not None
    module = _Module(path.parent)
    for node in ast.parse(path.read_bytes()).body:
        if imports := _imports_of(node):
            module.imports |= imports
        elif names := _defined_names(node):
            for defined in names:
                module.definitions.setdefault(defined, []).append(node)
        elif not _is_docstring(node):
            module.statements.append(node)
    return module


def _spelled(node: Any) -> str:
    """As `ast.dump`, whose form differs between Python's versions."""
    if isinstance(node, list):
        return "[" + ",".join(_spelled(item) for item in node if not _is_docstring(item)) + "]"
    if not isinstance(node, ast.AST):
        return repr(node)
    parts = (
        f"{name}={_spelled(value)}"
        for name, value in ast.iter_fields(node)
        if name not in _UNCOUNTED and value is not None and value != []
    )
    return f"{type(node).__name__}({','.join(parts)})"


@dataclass(frozen=True)
class _Piece:
    """A definition's text, the dotted names that it uses, and its attributes and strings."""

    text: str
    targets: frozenset[str]
    attributes: frozenset[str]
    data_folders: frozenset[Path]


@cache
def _piece(module_name: str, *nodes: ast.AST) -> _Piece:
    module, walked = _module(module_name), [part for node in nodes for part in ast.walk(node)]
    imports = module.imports | {k: v for node in walked for k, v in _imports_of(node).items()}
    targets, attributes, qualifiers, folders = set(), set(), set(), set()
    for node in walked:  # an attribute comes before the name that it qualifies
        if isinstance(node, ast.Attribute):
            imported = imports.get(node.value.id) if isinstance(node.value, ast.Name) else None
            if imported and (not imported.startswith(_PACKAGE) or _source(imported)):
                targets.add(f"{imported}.{node.attr}")
                qualifiers.add(node.value)
            else:
                attributes.add(node.attr)
        elif isinstance(node, ast.Name) and node not in qualifiers:
            if node.id in imports:
                targets.add(imports[node.id])
            elif node.id in module.definitions:
                targets.add(f"{module_name}.{node.id}")
        elif isinstance(node, ast.Constant) and isinstance(text := node.value, str):
            if text in module.definitions:  # a quoted annotation
                targets.add(f"{module_name}.{text}")
            elif text in ("data", "templates") and (module.folder / text).is_dir():
                folders.add(module.folder / text)
    return _Piece(
        _spelled(list(nodes)), frozenset(targets), frozenset(attributes), frozenset(folders)
    )


@cache
def _data_hash(folder: Path) -> str:
    """Of the package's templates and atlases, but not of their notices."""
    files = sorted(p for p in folder.iterdir() if p.is_file() and p.suffix not in (".md", ".txt"))
    return " ".join(content_hash(path) for path in files)


class _Reach:
    """All the code that some functions can run."""

    def __init__(self, packages: set[str]) -> None:
        self.texts: set[str] = set()
        self.libraries: set[str] = set()  # by the names that they are imported under
        self._packages = packages
        self._followed: set[str] = set()
        self._attributes: set[str] = set()
        self._methods: list[tuple[str, _Function]] = []  # of reached classes, as yet unused

    def add(self, module_name: str, *nodes: ast.AST) -> None:
        pending = [_piece(module_name, *nodes)]
        while pending:
            piece = pending.pop()
            self.texts |= {piece.text, *map(_data_hash, piece.data_folders)}
            self._attributes |= piece.attributes
            for target in piece.targets - self._followed:
                self._followed.add(target)
                pending += self._follow(target)
            if not pending:
                used = [pair for pair in self._methods if pair[1].name in self._attributes]
                self._methods = [pair for pair in self._methods if pair not in used]
                pending = [_piece(*pair) for pair in used]

    def _follow(self, target: str) -> Iterator[_Piece]:
        if target.partition(".")[0] not in self._packages:
            if target.partition(".")[0] not in ("typing", "collections"):
                self.texts.add(target)
                self.libraries.add(target.partition(".")[0])
            return
        if target == f"{_PACKAGE}.__version__" or (
            target.startswith(_NEUTRAL) and not target.startswith(_WRITERS)
        ):
            return
        if _source(target):  # a module that is handed around whole
            for name in _module(target).definitions:
                yield from self._follow(f"{target}.{name}")
            return
        module_name, _, name = target.rpartition(".")
        module = _module(module_name)
        if name in module.imports:
            yield from self._follow(module.imports[name])
        yield _piece(module_name, *module.statements)
        for node in module.definitions.get(name, []):
            if not isinstance(node, ast.ClassDef):
                yield _piece(module_name, node)
                continue
            methods = [n for n in node.body if isinstance(n, _Function) and n.name[:2] != "__"]
            self._methods += [(module_name, method) for method in methods]
            rest = (n for n in node.body if n not in methods)
            yield _piece(module_name, *node.decorator_list, *node.bases, *rest)


@cache
def _reach_of(*functions: Callable[..., Any]) -> _Reach:
    reach = _Reach({_PACKAGE, *(function.__module__.partition(".")[0] for function in functions)})
    for function in functions:
        for node in _module(function.__module__).definitions[function.__name__]:
            assert isinstance(node, _Function)
            reach.add(function.__module__, node.args, *node.body, *filter(None, [node.returns]))
    return reach


@cache
def code_fingerprint(*functions: Callable[..., Any]) -> str:
    """Of module-level functions and all that they reach, but not of their own decorators."""
    texts = sorted(_reach_of(*functions).texts)
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]


_distributions = cache(metadata.packages_distributions)
_version = cache(metadata.version)


def library_versions(function: Callable[..., Any]) -> dict[str, str]:
    """The versions of Python and of each library that a function's code can call, by name."""
    versions = {"Python": platform.python_version()}
    for package in sorted(_reach_of(function).libraries - sys.stdlib_module_names):
        name = _distributions().get(package, [package])[0]
        with suppress(metadata.PackageNotFoundError):  # an extra that is not installed
            versions[name.lower().replace("_", "-")] = _version(name)
    return versions
