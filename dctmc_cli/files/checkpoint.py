"""Checkpoints: a result file that also holds the solver's state, under /checkpoint.

The state is a tree of dataclasses, tuples, arrays and plain values. Its structure is stored as
JSON and its arrays as data sets; reading builds only the classes listed here.
"""

import dataclasses
import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import Reader, put, reading, writing
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.result_file import get_result, put_result
from dctmc_cli.inverse.descent.admm import Duals
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.schedule import Iterate, Momentum
from dctmc_cli.inverse.descent.stages import Stage
from dctmc_cli.inverse.fast.solver import FastState
from dctmc_cli.inverse.fast.tasks import Candidate
from dctmc_cli.inverse.gauss_newton import GaussNewtonState
from dctmc_cli.inverse.joint import JointState
from dctmc_cli.inverse.linear.migration import MigrationState
from dctmc_cli.inverse.linear.solver import LinearState
from dctmc_cli.inverse.materials.solver import MaterialState
from dctmc_cli.inverse.solver import Restart, State
from dctmc_cli.problem.problem import Image, Validation
from dctmc_cli.tmatrix.solver import DctmcState

#: Raise this when a state changes its fields or their meaning, and list it in `_CHANGED`.
STATE_VERSION = 4
#: The tags are the file's own, and stay as they are when a class is renamed or moved.
_CLASSES: dict[str, type] = {
    "Image": Image,
    "Validation": Validation,
    "Fit": Fit,
    "Duals": Duals,
    "Momentum": Momentum,
    "Position": Iterate,
    "Stage": Stage,
    "Candidate": Candidate,
    "FastState": FastState,
    "JointState": JointState,
    "DctmcState": DctmcState,
    "GaussNewtonState": GaussNewtonState,
    "LinearState": LinearState,
    "MigrationState": MigrationState,
    "MaterialState": MaterialState,
    "Restart": Restart,
    "State": State,
}
_TAGS = {kind: tag for tag, kind in _CLASSES.items()}
#: The version in which each state last changed. An older one resumes from its image.
_CHANGED = {"FastState": 4, "GaussNewtonState": 4}


def _flatten(value: Any, group: h5py.Group) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {
            f.name: _flatten(getattr(value, f.name), group) for f in dataclasses.fields(value)
        }
        return {"class": _TAGS[type(value)], "fields": fields}
    if isinstance(value, np.ndarray):
        name = f"array{len(group)}"
        put(group, name, value, None)
        # The order in memory decides the order of BLAS's sums, and so the last bits of a result.
        return {"array": name, "order": "F" if np.isfortran(value) else "C"}
    if isinstance(value, tuple):
        return [_flatten(item, group) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(node: Any, reader: Reader) -> Any:
    if isinstance(node, list):
        return tuple(_rebuild(item, reader) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return np.asarray(reader.array(f"checkpoint/{node['array']}"), order=node["order"])
    fields = {name: _rebuild(value, reader) for name, value in node["fields"].items()}
    return _CLASSES[node["class"]](**fields)


def store_checkpoint(path: Path, result: StoredResult, state: State) -> None:
    with writing(path, "checkpoint", result.config) as file:
        put_result(file, result)
        group = file.create_group("checkpoint")
        group.attrs["state_version"] = STATE_VERSION
        structure = json.dumps(_flatten(state, group)).encode()
        put(group, "structure", np.frombuffer(structure, np.uint8), None)


def read_checkpoint(path: Path) -> tuple[StoredResult, State]:
    with reading(path) as reader:
        structure = json.loads(reader.array("checkpoint/structure").tobytes())
        version = reader.attribute("state_version", of="checkpoint")
        if version > STATE_VERSION:
            raise InputError(
                f"{path}: was made by a newer dctmc; upgrade, or start afresh with --force"
            )
        result = get_result(reader)
        if version >= _CHANGED.get(structure["class"], 1):
            return result, _rebuild(structure, reader)
        density = None if result.density is None else result.density.ravel()
        image = Image(
            result.chi.ravel(), result.misfit, np.flatnonzero(result.active), False, density
        )
        return result, Restart(image=image, stage=str(result.history["stage"][-1]))
