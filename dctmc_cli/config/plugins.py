"""The plug-ins that a config may name, and the only two ways in which their code is loaded.

Those are the files of `--plugin`, and installed packages' entry points. A name is only looked up.
"""

import ast
import atexit
import contextlib
import gc
import hashlib
import importlib
import inspect
import logging
import re
import secrets
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from dctmc_cli import limits
from dctmc_cli.config import fields
from dctmc_cli.errors import InputError
from dctmc_cli.plugins.plugin import Kind, Plugin, trace_of
from dctmc_cli.text import read_text, suggestion

log = logging.getLogger(__name__)

ENTRY_POINTS = "dctmc.plugins"
#: The modules of the plug-ins that ship with dctmc.
SHIPPED = ("dctmc_cli.baselines.csi",)

#: The source of each file by its path, and then that of each module or package beside it that it
#: imports.
Sources = dict[str, dict[str, str]]

_plugins: dict[tuple[Kind, str], Plugin] = {}
_files: Sources = {}
_lock = threading.Lock()
#: While a file or an entry point is being loaded: the file, and what else tells its code apart.
_loading: ContextVar[tuple[str | None, str]] = ContextVar("loading", default=(None, ""))


def _source_of(function: Callable[..., Any]) -> str:
    """That of its module, or in a notebook its own. Code with no source is like no other."""
    for owner in (inspect.getmodule(function), function):
        with contextlib.suppress(OSError, TypeError):
            return inspect.getsource(owner)  # type: ignore[arg-type]
    return secrets.token_hex()


def register(
    kind: Kind, name: str, function: Callable[..., Any], version: object, **traits: Any
) -> None:
    """It replaces one of the same name and origin, as when a notebook's cell is run again."""
    file, code = _loading.get()
    origin, name = file or str(getattr(function, "__module__", "")), fields.name(name)
    if not re.fullmatch(r"[a-z0-9][a-z0-9+-]{0,39}", name):
        raise InputError(f"{origin}: {name!r} is no name; use up to 40 letters, digits, - and +")
    if version is None:
        code += "" if file else _source_of(function)
        version = hashlib.sha256(code.encode(errors="replace")).hexdigest()[:12]
    _load_shipped()
    if (earlier := _plugins.get((kind, name))) and earlier.origin != origin:
        raise InputError(f"{origin}: {earlier.origin} has a {kind} {name!r} too; rename one")
    _plugins[kind, name] = Plugin(kind, name, function, origin, str(version), **traits)


@contextlib.contextmanager
def _loaded_as(file: str | None, code: str) -> Iterator[None]:
    token = _loading.set((file, code))
    # A plug-in may leave a file open, which only the last garbage collection would flush.
    atexit.unregister(gc.freeze)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _loading.reset(token)


def _load_shipped() -> None:
    for module in SHIPPED:
        if module not in sys.modules:
            with _loaded_as(None, ""):
                importlib.import_module(module)


@cache
def _load_installed() -> None:
    # The packages' metadata take a tenth of a second to read, which most runs need not pay.
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINTS):
        try:
            with _loaded_as(None, f"{entry.dist.name} {entry.dist.version}" if entry.dist else ""):
                entry.load()
        except (Exception, SystemExit) as error:
            log.warning("the entry point %s cannot be loaded:\n%s", entry.value, trace_of(error))


def find(kind: Kind, name: str, built_in: Iterable[str]) -> Plugin | None:
    """The plug-in of that name, or None for a `built_in` name. Raises ValueError for any other."""
    if name in (built_in := list(built_in)):
        if own := _plugins.get((kind, name)):
            raise ValueError(f"{name!r} is built in; rename the {kind} in {own.origin}")
        return None
    for load in (_load_shipped, _load_installed):
        if (kind, name) not in _plugins:
            load()
    if (kind, name) not in _plugins:
        known = [*built_in, *(own for other, own in _plugins if other == kind)]
        raise ValueError(
            f"{name!r} is unknown; {suggestion(name, known)} (a plug-in needs --plugin FILE.py)"
        )
    return _plugins[kind, name]


def _imported(node: ast.AST, path: Path, folder: Path) -> Iterator[Path]:
    """The files under `folder` that a statement in the file `path` may import."""
    names = [alias.name.split(".") for alias in getattr(node, "names", [])]
    if isinstance(node, ast.ImportFrom):
        package = path.relative_to(folder).parts[: -node.level] if node.level else ()
        names = [[*package, *filter(None, (node.module or "").split(".")), *own] for own in names]
    # A file at the top of a checkout has dctmc itself beside it.
    for parts in (parts for parts in names if parts[0] != "dctmc_cli"):
        for count in range(1, len(parts) + 1):
            place = folder.joinpath(*parts[:count])
            yield from filter(Path.is_file, (place / "__init__.py", place.with_suffix(".py")))


def _with_neighbours(path: Path, folder: Path, found: dict[str, str]) -> dict[str, str]:
    """Add the file's source to `found`, and that of all that it imports from the `folder`."""
    found[str(path)] = read_text(path, limits.CONFIG_BYTES)
    try:
        nodes = ast.walk(ast.parse(found[str(path)]))
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: is not Python ({error.msg})") from None
    for node in (node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)):
        for other in _imported(node, path, folder):
            if str(other) not in found:
                _with_neighbours(other, folder, found)
    return found


def _neighbours(path: str, sources: Iterable[str]) -> dict[str, Path]:
    """The files of those `sources` that the file `path` imports, by their modules' names."""
    places = {Path(own).relative_to(Path(path).parent): own for own in sources if own != path}
    return {
        ".".join(place.with_suffix("").parts).removesuffix(".__init__"): Path(own).resolve()
        for place, own in places.items()
    }


def _file_of(module: str) -> Path | None:
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file).resolve() if file else None


def read_files(paths: Iterable[Path]) -> Sources:
    """Nothing is run."""
    files = {}
    for given in paths:
        if given.suffix.lower() != ".py":
            raise InputError(f"--plugin {given}: is not a .py file; give the one with the function")
        path = given.resolve()
        files[str(path)] = _with_neighbours(path, path.parent, {})
    return files


def files_in_use() -> Sources:
    """For a worker's `use_files`, which then runs this very code, even if a file is edited."""
    return dict(_files)


def _run(path: str, sources: Mapping[str, str]) -> None:
    """As a module, which may import its neighbours as a script does."""
    module = ModuleType(f"dctmc_plugin_{Path(path).stem}")
    module.__file__, sys.modules[module.__name__] = path, module
    if (folder := str(Path(path).parent)) not in sys.path:
        sys.path.append(folder)
    # A shipped plug-in that the file imports would otherwise count as the file's own.
    _load_shipped()
    try:
        with _loaded_as(path, "\0".join(sources.values())):
            exec(compile(sources[path], path, "exec"), vars(module))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{path}: cannot be loaded; mend it\n{trace_of(error)}") from None
    for name, file in _neighbours(path, sources).items():
        if (other := _file_of(name)) not in (None, file):
            raise InputError(f"{path}: importing {name} gives {other}; rename {file}")
    if all(plugin.origin != path for plugin in _plugins.values()):
        raise InputError(f'{path}: has no plug-in; put @api.solver("name") above its function')


def use_files(files: Sources) -> None:
    """Load these, and forget those of any earlier call: a cluster's worker serves many sweeps."""
    with _lock:
        if files == _files:
            return
        for key in [key for key, plugin in _plugins.items() if plugin.origin in _files]:
            del _plugins[key]
        for name, file in [pair for own in _files.items() for pair in _neighbours(*own).items()]:
            if _file_of(name) == file:
                del sys.modules[name]
                # A folder with no __init__.py stays loaded, and holds its modules by name.
                package, _, last = name.rpartition(".")
                getattr(sys.modules.get(package), "__dict__", {}).pop(last, None)
        _files.clear()
        for path, sources in files.items():
            # Until it has run to its end, a file counts as one that is still to be loaded.
            _files[path] = dict.fromkeys(sources, "")
            _run(path, sources)
            _files[path] = sources
