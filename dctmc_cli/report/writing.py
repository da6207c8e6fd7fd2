"""From a path to its page."""

import json
from pathlib import Path

from dctmc_cli.files.hdf5 import reading
from dctmc_cli.files.result_file import latest, read_result
from dctmc_cli.report.result import result_page
from dctmc_cli.report.sweep import sweep_page


def report(path: Path, title: str | None = None) -> bytes:
    """For a result, the folder of a `dctmc run`, or a folder of results."""
    title = title or path.absolute().name
    if path.is_dir():
        others = {file.name for file in path.glob("*.h5")} - {"data.h5", "result.h5"}
        if others or not latest(path / "result.h5").exists():
            return sweep_page(path, title)
        path /= "result.h5"
    result = read_result(path)
    with reading(latest(path)) as reader:
        versions = {key: reader.attribute(key) for key in ("dctmc_version", "format_version")}
        versions |= json.loads(reader.attribute("library_versions", "{}"))
    return result_page(result, title, versions)
