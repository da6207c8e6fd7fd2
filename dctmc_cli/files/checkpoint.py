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

from dctmc_cli.errors import DeviceError, InputError
from dctmc_cli.files.hdf5 import Reader, put, reading, writing
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.result_file import get_result, put_result
from dctmc_cli.inverse.descent.admm import Duals
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.schedule import Iterate, Migrated, Momentum
from dctmc_cli.inverse.descent.stages import Stage
from dctmc_cli.inverse.descent.tasks import Candidate
from dctmc_cli.inverse.driver import DriverState
from dctmc_cli.inverse.joint import JointState
from dctmc_cli.inverse.learned import LearnedState
from dctmc_cli.inverse.linear.solver import LinearState
from dctmc_cli.inverse.solver import Restart, State
from dctmc_cli.model.fields import Model
from dctmc_cli.model.parametrisation import CHI
from dctmc_cli.numerics.arrays import fetched, on_host
from dctmc_cli.numerics.device import device_errors
from dctmc_cli.plugins.solver import PluginState
from dctmc_cli.problem.problem import Image, Validation
from dctmc_cli.tmatrix.solver import DctmcState

#: Raise this when a state changes its fields or their meaning, and see to `_UNCHANGED`.
STATE_VERSION = 6
#: The tags are the file's own, and stay as they are when a class is renamed or moved.
_CLASSES: dict[str, type] = {
    "Image": Image,
    "Validation": Validation,
    "Fit": Fit,
    "Duals": Duals,
    "Momentum": Momentum,
    "Migrated": Migrated,
    "Position": Iterate,
    "Stage": Stage,
    "Candidate": Candidate,
    "DriverState": DriverState,
    "JointState": JointState,
    "LearnedState": LearnedState,
    "DctmcState": DctmcState,
    "LinearState": LinearState,
    "PluginState": PluginState,
    "Restart": Restart,
    "State": State,
}
_TAGS = {kind: tag for tag, kind in _CLASSES.items()}
#: The states that have not changed since version 1, but for their images' layout. Any other state
#: of an earlier version resumes from its image.
_UNCHANGED = "DctmcState", "LinearState", "State"
#: From this version on, the paper's iteration has begun from a start that is damped enough.
_DAMPED_START = 5


def _flatten(value: Any, group: h5py.Group) -> Any:
    if isinstance(value, Model):
        return {"model": {name: _flatten(values, group) for name, values in value.items()}}
    if dataclasses.is_dataclass(value):
        fields = {
            f.name: _flatten(getattr(value, f.name), group) for f in dataclasses.fields(value)
        }
        return {"class": _TAGS[type(value)], "fields": fields}
    if hasattr(value, "device") and not on_host(value):
        # Only a descent's momentum and duals are on a device, and it can go on without them.
        try:
            with device_errors():
                value = fetched(value)
        except DeviceError:
            return None
    if isinstance(value, np.ndarray):
        name = f"array{len(group)}"
        put(group, name, value, None)
        # The order in memory decides the order of BLAS's sums, and so the last bits of a result.
        return {"array": name, "order": "F" if np.isfortran(value) else "C"}
    if isinstance(value, tuple):
        return [_flatten(item, group) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _with_model(fields: dict[str, Any], result: StoredResult) -> dict[str, Any]:
    """An image's fields before version 5, in today's layout."""
    chi, density, conductor, maps = (
        fields.pop(name, None) for name in ("chi", "density", "conductor", "maps")
    )
    if maps is None or result.dispersion is None:
        return fields | {"model": Model.of(chi, density, conductor)}
    named = dict(zip(result.dispersion.names, maps, strict=True))
    return fields | {"model": Model(named, result.dispersion)}


def _rebuild(node: Any, reader: Reader, result: StoredResult) -> Any:
    if isinstance(node, list):
        return tuple(_rebuild(item, reader, result) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return np.asarray(reader.array(f"checkpoint/{node['array']}"), order=node["order"])
    parts = node["model" if "model" in node else "fields"]
    fields = {name: _rebuild(value, reader, result) for name, value in parts.items()}
    if "model" in node:
        # χ's own law in frequency is the operator's to supply.
        return Model(fields, CHI if "chi" in fields else result.data.dispersion or CHI)
    earlier = node["class"] == "Image" and "chi" in fields
    return _CLASSES[node["class"]](**_with_model(fields, result) if earlier else fields)


def store_checkpoint(path: Path, result: StoredResult, state: State, stage: str) -> None:
    """For a run that is in the named `stage` of its plan."""
    with writing(path, "checkpoint", result.config) as file:
        put_result(file, result)
        group = file.create_group("checkpoint")
        group.attrs["state_version"] = STATE_VERSION
        structure = json.dumps(_flatten(state, group) | {"stage": stage}).encode()
        put(group, "structure", np.frombuffer(structure, np.uint8), None)


def _began_from_an_image(structure: dict[str, Any], result: StoredResult) -> bool:
    """Whether this is the paper's iteration, from a start that was not empty.

    Earlier releases damped its linear start too little. It hardly corrects the modes below its
    cut-off, so it would keep their noise, and still fit the data.
    """
    return structure["class"] == "DctmcState" and not np.isclose(result.history["misfit"][0], 1)


def read_checkpoint(path: Path) -> tuple[StoredResult, State, str]:
    """The result so far, the solver's state, and the plan's stage that the run was in."""
    with reading(path) as reader:
        structure = json.loads(reader.array("checkpoint/structure").tobytes())
        version = reader.attribute("state_version", of="checkpoint")
        if version > STATE_VERSION:
            raise InputError(
                f"{path}: was made by a newer dctmc; upgrade, or start afresh with --force"
            )
        result, stage = get_result(reader), structure.get("stage", "image")
        if version < _DAMPED_START and _began_from_an_image(structure, result):
            empty = Image.unfitted(result.model.mapped(lambda field: np.zeros_like(field.ravel())))
            return result, Restart(image=empty, stage="start"), stage
        if version == STATE_VERSION or structure["class"] in _UNCHANGED:
            return result, _rebuild(structure, reader, result), stage
    image = Image(result.model.mapped(np.ravel), result.misfit, np.flatnonzero(result.active))
    if structure["class"] == "JointState":
        # The instrument's fit was not finished, and so begins again too.
        result = dataclasses.replace(result, calibration=None, alignment=None)
    return result, Restart(image=image, stage=str(result.history["stage"][-1])), stage
