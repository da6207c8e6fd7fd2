"""Where a run computes: the processor, or a GPU through PyTorch. Only this module loads PyTorch."""

import contextlib
import ctypes
import importlib
import importlib.util
import math
import operator
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from dctmc_cli.errors import DeviceError, InputError
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import sent
from dctmc_cli.numerics.threads import cached_shots, threaded_map, threaded_sum

Value = TypeVar("Value")

#: Beyond BUSY_POINTS points a batch gains nothing: a pass over it takes 0.7 ms at 3 TB/s, against
#: 0.01 ms to launch a kernel. No batch has over MOST_SHOTS shots.
BUSY_POINTS, MOST_SHOTS = 2**27, 64
#: A batch takes at most FILL times the free memory. The rest is for the FFTs' own work space.
FILL = 0.7
#: `torch-cpu` counts on this much free memory for its batches, which gain nothing from more.
PROCESSOR_ROOM = 2**28
#: Words in the errors of CUDA and its libraries, which PyTorch raises as plain RuntimeErrors.
_LOST = "cuda", "cufft", "cublas", "cusolver"
#: cuFFT reports an internal error where it has no room for a plan (PyTorch's issue 119420).
_FULL = "out of memory", "alloc_failed", "can't allocate memory", "cufft_internal_error"

#: The GPU that plain `cuda` names in this process.
_own_gpu = 0


def _torch() -> Any:
    return importlib.import_module("torch")


def even_size(count: int, size: int) -> int:
    """Of the largest batch, if `count` shots are split evenly into batches of at most `size`."""
    return math.ceil(count / math.ceil(count / size))


def _batches(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


@dataclass(frozen=True)
class Device:
    """By its `name`: cpu, torch-cpu, cuda or cuda:N. It holds nothing else, and so can travel."""

    name: str = "cpu"

    @property
    def host(self) -> bool:
        """Whether its arrays are NumPy's."""
        return self.name == "cpu"

    @property
    def gpu(self) -> bool:
        return self.name.startswith("cuda")

    @property
    def xp(self) -> Any:
        """Its functions of the array API standard."""
        return np if self.host else importlib.import_module("array_api_compat.torch")

    @property
    def place(self) -> Any:
        """What those functions take as `device`."""
        if self.name == "cuda":
            return f"cuda:{_own_gpu % max(_torch().cuda.device_count(), 1)}"
        return self.name.removeprefix("torch-")

    def put(self, array: Any, dtype: Any = None) -> Array:
        """The array on this device, in that NumPy `dtype` if any. It may be there already."""
        return sent(array, self.xp, self.place, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.xp.zeros(shape, dtype=getattr(self.xp, np.dtype(dtype).name), device=self.place)

    def free_memory(self) -> int:
        """In bytes, with what PyTorch has kept for reuse."""
        if not self.gpu:
            return PROCESSOR_ROOM
        cuda, place = _torch().cuda, self.place
        kept = cuda.memory_reserved(place) - cuda.memory_allocated(place)
        return int(cuda.mem_get_info(place)[0] + kept)

    def batch_size(self, points: int, each: float, free: float | None = None) -> int:
        """For shots that each transform `points` points at a time, and take `each` bytes."""
        if self.host:
            return cached_shots(points)
        fitting = FILL * (self.free_memory() if free is None else free) / each
        return max(1, int(min(fitting, BUSY_POINTS / points, MOST_SHOTS)))

    def _in_turn(
        self, function: Callable[[slice], Value], count: int, size: int
    ) -> Iterator[Value]:
        """A batch that runs out of memory is halved, and so are all after it. A single shot gets
        one more try, which is marked by a size of 0."""
        first = 0
        while first < count:
            length = even_size(count - first, max(size, 1))
            try:
                found = function(slice(first, first + length))
            except RuntimeError as error:
                if not (size and _says(error, _FULL)):
                    raise
                size = length // 2
            else:
                first += length
                yield found
                continue
            # CUDA's libraries cannot use what PyTorch keeps for reuse. The failed batch's arrays
            # are free only here, where the error's traceback has gone.
            if self.gpu:
                _torch().cuda.empty_cache()

    def map(self, function: Callable[[slice], Value], count: int, size: int) -> list[Value]:
        """`function` of each batch of at most `size` among `count` shots, in order.

        The host's threads take a batch each, and a device takes them in turn.
        """
        if not self.host:
            return list(self._in_turn(function, count, size))
        return threaded_map(function, _batches(count, size))

    def sum(self, function: Callable[[slice], Array], count: int, size: int) -> Array:
        """The sum of the same, with each term held only until it has been added."""
        if not self.host:
            return reduce(operator.iadd, self._in_turn(function, count, size))
        return threaded_sum(function, _batches(count, size))


HOST = Device()


def nvidia_driver() -> ctypes.CDLL | None:
    """Its library, if that is installed. Loading it does not start it."""
    with contextlib.suppress(OSError):
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    return None


def gpu_count() -> int:
    """Those that the driver shows to this process. This starts the driver, which may take seconds,
    and after which a forked child of this process cannot use a GPU."""
    count, driver = ctypes.c_int(0), nvidia_driver()
    if driver and driver.cuInit(0) == 0:
        driver.cuDeviceGetCount(ctypes.byref(count))
    return count.value


def take_gpu(number: int) -> None:
    """From now on plain `cuda` is that GPU, counted round those that this process sees."""
    global _own_gpu
    _own_gpu = number


def lack_of(device: Device) -> str | None:
    """Why this machine cannot use a device of PyTorch's, or None if it can."""
    if device.gpu and not gpu_count():
        return "no NVIDIA GPU is visible; check nvidia-smi and CUDA_VISIBLE_DEVICES"
    if not all(map(importlib.util.find_spec, ("torch", "array_api_compat"))):
        return "it takes PyTorch; run: pip install 'dctmc-cli[gpu]'"
    if not device.gpu:
        return None
    if not (count := _torch().cuda.device_count()):
        return f"PyTorch {_torch().__version__} cannot use the GPU; install a build of it for CUDA"
    if int(device.place.partition(":")[2]) >= count:
        return f"there is no such GPU; they count from 0 to {count - 1}"
    try:
        # The card may be full, taken by another process, or too old for this build of PyTorch.
        float(device.zeros((), np.float32) + 1)
    except RuntimeError as error:
        return f"PyTorch cannot compute on the GPU ({_detail(error)}); check nvidia-smi"
    return None


def opened(name: str) -> Device:
    """The device of that name. Raises InputError if this machine lacks it."""
    device = Device(name)
    if not device.host and (lack := lack_of(device)):
        raise InputError(f"--device {name}: {lack}, or use --device cpu")
    return device


def _says(error: Exception, words: tuple[str, ...]) -> bool:
    return any(word in str(error).lower() for word in words)


def _detail(error: Exception) -> str:
    """Its first sentence."""
    return str(error).partition("\n")[0].partition(". ")[0]


@contextlib.contextmanager
def device_errors() -> Iterator[None]:
    """Turn PyTorch's errors about a device that is full or lost into a DeviceError."""
    try:
        yield
    except RuntimeError as error:
        if _says(error, _FULL):
            raise DeviceError(f"the device is out of memory ({_detail(error)})") from None
        if _says(error, _LOST):
            raise DeviceError(f"the GPU has failed ({_detail(error)})") from None
        raise
