"""Machine code on disk, kept so that any fault of the disk or of a file is only a cache miss.

Numba's own store has an index of numbered files. Two processes that compile different signatures
take the same number, and nothing checks a file before LLVM loads it and aborts the process. Here
each entry is one file, named after what it holds and led by a digest, and there is no index.
"""

import contextlib
import hashlib
import os
import pickle
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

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
        stored_key, code = pickle.loads(payload)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        path, payload = self._path(key), dumps((key, code))
        partial = path.with_suffix(f".{secrets.token_hex(8)}.partial")
        try:
            partial.write_bytes(self._digest(path, payload) + payload)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


class CheckedCache(FunctionCache):
    """Numba still chooses the folder, and raises RuntimeError if none is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(
            Path(self.cache_path), self._impl.filename_base, self._impl.locator.get_source_stamp()
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # A whole entry can fail too, if it names a class that has moved. Compiling replaces it.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)
