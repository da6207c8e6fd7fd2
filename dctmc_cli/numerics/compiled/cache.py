"""Machine code on disk, kept so that any fault of the disk or of a file is only a cache miss.

Numba's own store has an index of numbered files. Two processes that compile different signatures
take the same number, and nothing checks a file before LLVM loads it and aborts the process. Here
each entry is one file, named after what it holds and led by a digest, and there is no index.

An entry is in Numba's own format, a pickle, and Numba's serialiser writes and reads it. It is no
data file: like a .pyc file it is this installation's code, and no config or flag can name one.
"""

import contextlib
import hashlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps, loads

#: Numba notices a change to a function's own file, but not to a file that the function calls.
_SHARED_SOURCES = hashlib.sha256(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))
).hexdigest()
_DIGEST_BYTES = hashlib.sha256().digest_size


class _Entries:
    """One function's files, with the `load` and `save` of Numba's `IndexDataCacheFile`.

    A key is Numba's: the signature, the processor, and hashes of the bytecode.
    """

    def __init__(self, folder: Path, function: str, source_stamp: object) -> None:
        self._folder, self._function = folder, function
        self._sources = f"{source_stamp} {_SHARED_SOURCES}"

    def _path(self, key: Any) -> Path:
        identity = f"{key} {numba.__version__} {llvmlite.__version__}".encode()
        return self._folder / f"{self._function}.{hashlib.sha256(identity).hexdigest()[:16]}.nbc"

    def _digest(self, path: Path, payload: bytes) -> bytes:
        """It also covers the name and the sources, so a misplaced or outdated entry fails too."""
        return hashlib.sha256(f"{path.name} {self._sources}".encode() + payload).digest()

    def load(self, key: Any) -> Any:
        content = (path := self._path(key)).read_bytes()
        digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest != self._digest(path, payload):
            return None
        # Two types may print alike, and then share a file's name.
        stored_key, code = loads(payload)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        path, payload = self._path(key), dumps((key, code))
        partial = path.with_suffix(f".{secrets.token_hex(8)}.partial")
        try:
            partial.write_bytes(self._digest(path, payload) + payload)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


class CheckedCache(NullCache):
    """Numba's `FunctionCache` on those entries. Whatever fails in it is a miss, and is compiled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._inner = inner = FunctionCache(function)
        stamp = inner._impl.locator.get_source_stamp()
        inner._cache_file = _Entries(Path(inner.cache_path), inner._impl.filename_base, stamp)

    @property
    def cache_path(self) -> str:
        return str(self._inner.cache_path)

    def load_overload(self, *arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            return self._inner.load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            self._inner.save_overload(*arguments)
