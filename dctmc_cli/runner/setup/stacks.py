"""One image of a user's stack, which is then read as any model file is."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from dctmc_cli.files.sets import is_set, read_set
from dctmc_cli.importing.models import ModelFile, read_model
from dctmc_cli.runner.setup.model_files import ModelReader


@lru_cache(maxsize=1)
def _stack(path: Path, changed: int | None, variable: str | None, usual: str) -> ModelFile:
    """It is kept for the next scene, until the file has `changed`."""
    if variable is None and is_set(path):
        scenes = read_set(path)
        return ModelFile(scenes.chi, scenes.grid)
    return replace(read_model(path, "target", variable, usual, None), grid=None)


class StackReader(ModelReader):
    """The stack's first axis counts the images, and `target.seed` picks one."""

    def _open(self, path: Path, variable: str | None, usual: str) -> ModelFile:
        stack = _stack(path, path.stat().st_mtime_ns if path.exists() else None, variable, usual)
        shape, ndim = stack.values.shape, len(self.config.grid.shape)
        if stack.values.ndim <= ndim:
            raise self._error(
                "path",
                f"{path} has shape {shape}; a stack for this grid is "
                f"(count, {', '.join('xyz'[:ndim])}), and a single image is kind: file",
            )
        assert self.config.target is not None
        if (number := self.config.target.seed or 0) >= shape[0]:
            raise self._error(
                "seed", f"is {number}, but the images of {path} count from 0 to {shape[0] - 1}"
            )
        return replace(stack, values=stack.values[number])
