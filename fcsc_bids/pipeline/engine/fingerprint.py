"""A fingerprint of the code that a step runs, read from the source.

Starting from the step's function, every name is followed to its definition: functions, Numba
kernels, constants and classes. Of a class, a method counts only if its name is used somewhere in
that code. Comments, docstrings, annotations, layout and wording do not count, nor does Python's
version. The release of a library does if it carries out a method for us.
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
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from fcsc_bids.formats.files import content_hash
from fcsc_bids.pipeline.engine.wording import WithoutWording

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
        "findings",
        "cores",
    )
)
_WRITERS = f"{_PACKAGE}.pipeline.engine.outputs"
# By the names that they are imported under. The others, such as NumPy, change only the rounding.
METHOD_LIBRARIES = {
    "dipy": "dipy",
    "nilearn": "nilearn",
    "picsl_greedy": "picsl-greedy",
    "SimpleITK": "simpleitk",
    "skimage": "scikit-image",
    "sklearn": "scikit-learn",
}
_UNCOUNTED = {"annotation", "returns", "type_comment", "type_params", "kind", "ctx"}
_Function = ast.FunctionDef | ast.AsyncFunctionDef


@dataclass(eq=False)
class _Module:
    name: str
    path: Path
    definitions: dict[str, list[ast.stmt]] = field(default_factory=dict)
    imports: dict[str, str] = field(default_factory=dict)  # local name -> dotted target
    statements: list[ast.stmt] = field(default_factory=list)  # whatever else runs on import

    @property
    def packages(self) -> tuple[str, str]:
        """The packages whose source is followed from this module."""
        return _PACKAGE, self.name.partition(".")[0]


def _is_neutral(target: str) -> bool:
    return target == f"{_PACKAGE}.__version__" or (
        target.startswith(_NEUTRAL) and not target.startswith(_WRITERS)
    )


def _dotted(node: ast.AST) -> list[str]:
    """The parts of `a.b.c`. The first is "" if the chain does not start at a name."""
    if isinstance(node, ast.Attribute):
        return [*_dotted(node.value), node.attr]
    return [node.id if isinstance(node, ast.Name) else ""]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _imports_of(node: ast.AST, module: _Module) -> dict[str, str]:
    if isinstance(node, ast.ImportFrom):
        package = module.name if module.path.stem == "__init__" else module.name.rpartition(".")[0]
        origin = resolve_name("." * node.level + (node.module or ""), package)
        return {a.asname or a.name: f"{origin}.{a.name}" for a in node.names}
    if isinstance(node, ast.Import):
        tops = ((a.asname, a.name, a.name.partition(".")[0]) for a in node.names)
        return {alias or top: name if alias else top for alias, name, top in tops}
    return {}


def _defined_names(node: ast.stmt) -> list[str]:
    if isinstance(node, _Function | ast.ClassDef):
        return [node.name]
    if isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return [n.id for target in targets for n in ast.walk(target) if isinstance(n, ast.Name)]
    return []


@cache
def _sources(package: str) -> dict[str, tuple[Path, bytes]]:
    """The file and source of each module of a package, by its dotted name."""
    folder = Path(next(iter(sys.modules[package].__path__)))
    names = {
        path: ".".join((package, *path.relative_to(folder).with_suffix("").parts))
        for path in folder.rglob("*.py")
    }
    return {name.removesuffix(".__init__"): (p, p.read_bytes()) for p, name in names.items()}


# Read as the code is imported: after an upgrade in mid-job, the files no longer show what runs.
_sources(_PACKAGE)


def _is_module(name: str) -> bool:
    return name in _sources(name.partition(".")[0])


@cache
def _module(name: str) -> _Module:
    path, source = _sources(name.partition(".")[0])[name]
    module = _Module(name, path)
    for node in ast.parse(source).body:
        if imports := _imports_of(node, module):
            module.imports |= imports
        elif names := _defined_names(node):
            for defined in names:
                module.definitions.setdefault(defined, []).append(node)
        elif not _is_docstring(node):
            module.statements.append(node)
    return module


@cache
def _counted(module: _Module, node: Any) -> Any:
    """A top-level statement, less its wording."""

    def is_ours(call: ast.Call) -> bool:
        name = _dotted(call.func)[0]
        origin = module.imports.get(name, "")
        imported = origin.partition(".")[0] in module.packages and not _is_neutral(origin)
        return imported or name in module.definitions

    return WithoutWording(is_ours).visit(node)


def _spelled(node: Any) -> str:
    """A syntax tree as text that, unlike `ast.dump`'s, is the same in every Python."""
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
def _piece(module: _Module, *nodes: ast.AST) -> _Piece:
    walked = [part for node in nodes for part in ast.walk(node)]
    imports = module.imports | {k: v for n in walked for k, v in _imports_of(n, module).items()}
    qualifiers = {node.value for node in walked if isinstance(node, ast.Attribute)}
    targets, attributes, folders = set(), set(), set()
    for node in walked:
        if isinstance(node, ast.Attribute | ast.Name) and node not in qualifiers:
            first, *rest = _dotted(node)
            if target := imports.get(first):
                while rest and (
                    target.partition(".")[0] not in module.packages or _is_module(target)
                ):
                    target += f".{rest.pop(0)}"
                targets.add(target)
            elif first in module.definitions:
                targets.add(f"{module.name}.{first}")
            attributes.update(rest)
        elif isinstance(node, ast.Constant) and isinstance(text := node.value, str):
            if text in module.definitions:  # a quoted annotation
                targets.add(f"{module.name}.{text}")
            elif text in ("data", "templates") and (module.path.parent / text).is_dir():
                folders.add(module.path.parent / text)
    return _Piece(
        _spelled(list(nodes)), frozenset(targets), frozenset(attributes), frozenset(folders)
    )


@cache
def _data_hash(folder: Path) -> str:
    """A hash of a folder of the package's templates or atlases, less their notices."""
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
        self._methods: list[tuple[_Module, _Function]] = []  # of reached classes, as yet unused

    def add(self, module: _Module, *nodes: ast.AST) -> None:
        pending = [_piece(module, *nodes)]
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
        if _is_neutral(target):
            return
        if _is_module(target):  # a module that is handed around whole
            for name in _module(target).definitions:
                yield from self._follow(f"{target}.{name}")
            return
        module_name, _, name = target.rpartition(".")
        module = _module(module_name)
        if name in module.imports:
            yield from self._follow(module.imports[name])
        yield _piece(module, *(_counted(module, node) for node in module.statements))
        for node in (_counted(module, node) for node in module.definitions.get(name, [])):
            if not isinstance(node, ast.ClassDef):
                yield _piece(module, node)
                continue
            methods = [n for n in node.body if isinstance(n, _Function) and n.name[:2] != "__"]
            self._methods += [(module, method) for method in methods]
            rest = (n for n in node.body if n not in methods)
            yield _piece(module, *node.decorator_list, *node.bases, *rest)


@cache
def _reach_of(*functions: Callable[..., Any]) -> _Reach:
    packages = {_PACKAGE, *(function.__module__.partition(".")[0] for function in functions)}
    reach = _Reach(packages)
    for function in functions:
        module = _module(function.__module__)
        for node in (_counted(module, node) for node in module.definitions[function.__name__]):
            assert isinstance(node, _Function)
            reach.add(module, node.args, *node.body, *filter(None, [node.returns]))
    return reach


def feature_release(version: str) -> str:
    """A version less its patch numbers, which are taken to change no method: "1.4" of "1.4.3"."""
    return ".".join(version.split(".")[:2])


@cache
def code_fingerprint(*functions: Callable[..., Any]) -> str:
    """A hash of module-level functions and all that they reach, but not of their decorators."""
    reach = _reach_of(*functions)
    libraries = sorted(METHOD_LIBRARIES[name] for name in reach.libraries & METHOD_LIBRARIES.keys())
    releases = [f"{name} {feature_release(_version(name))}" for name in libraries]
    return hashlib.sha256("\n".join(sorted(reach.texts) + releases).encode()).hexdigest()[:16]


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
