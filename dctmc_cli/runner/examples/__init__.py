"""Sample scans as their instruments would save them, simulated on a finer grid than is inverted."""

import io
import shlex
import sysconfig
from pathlib import Path

import numpy as np

from dctmc_cli.files.output import new_output, refuse_overwrite, replace_content
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.runner.examples.scans import EXAMPLES
from dctmc_cli.units import metres_in


def commands(name: str) -> list[str]:
    """From the files to a picture."""
    example = EXAMPLES[name]
    return [
        f"dctmc import {example.flags} -o data.h5",
        "dctmc init grid.yaml --data data.h5",
        "dctmc invert grid.yaml --data data.h5 -o result.h5",
        f"dctmc plot slices result.h5 -o image.png --quantity {example.quantity}",
        *(f"dctmc plot slices result.h5 -o {own}.png --quantity {own}" for own in example.others),
    ]


def write_example(name: str, folder: Path, force: bool) -> list[Path]:
    refuse_overwrite(folder / "run.sh", force)
    (files, data), truth = EXAMPLES[name].make(), io.BytesIO()
    assert data.truth and data.truth.grid
    arrays = dict(
        zip("xyz", data.truth.grid.scaled(metres_in(data.length_unit)).axes(), strict=False)
    )
    for own in (EXAMPLES[name].quantity, *EXAMPLES[name].others):
        arrays[own.replace("-", "_")] = Quantity.of(own, data)(data.truth.chi).real
    np.savez_compressed(truth, **arrays)  # type: ignore[arg-type]
    lines = ["#!/bin/sh", "set -e", 'cd "$(dirname "$0")"']
    lines += [f'PATH="$PATH":{shlex.quote(sysconfig.get_path("scripts"))}']
    lines += [f"{command} --force" for command in commands(name)]
    files |= {"truth.npz": truth.getvalue(), "run.sh": "\n".join([*lines, ""]).encode()}
    for file in files:
        refuse_overwrite(folder / file, force)
    for file, content in files.items():
        with new_output(folder / file, force):
            replace_content(folder / file, content)
    (folder / "run.sh").chmod((folder / "run.sh").stat().st_mode | 0o111)
    return [folder / file for file in files]
