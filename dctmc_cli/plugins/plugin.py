"""A registered function, and the guard around each call of it."""

import contextlib
import copy
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from dctmc_cli.errors import DctmcError, ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.text import suggestion

Kind = Literal["solver", "prior"]
#: The arguments that dctmc itself passes, ahead of `solver.options`.
PASSED: dict[Kind, tuple[str, ...]] = {"solver": ("problem",), "prior": ("image", "strength")}


class PluginError(DctmcError):
    """A plug-in has raised an exception. The command line exits with 1."""

    def __init__(self, summary: str, trace: str) -> None:
        super().__init__(f"{summary}\n{trace}")
        self.summary, self.trace = summary, trace


def trace_of(error: BaseException) -> str:
    """Its traceback, less the frame that has caught it."""
    frames = error.__traceback__ and error.__traceback__.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


@dataclass(frozen=True)
class Plugin:
    """`origin` is the file or the module that has registered it, and `version` tells its code from
    any other. A solver may need the `matrices`. A prior with a `value` is a proximal map."""

    kind: Kind
    name: str
    function: Callable[..., Any]
    origin: str
    version: str
    matrices: bool = False
    value: Callable[[Array], float] | None = None

    def keywords(self, options: Mapping[str, Any] | None) -> dict[str, Any]:
        """`solver.options` as the function spells them, since a config's keys have no letter case.

        Raises ValueError if it cannot be called with them.
        """
        signature, passed = inspect.signature(self.function), PASSED[self.kind]
        parameters = [*signature.parameters.values()]
        named = [p for p in parameters[len(passed) :] if p.kind is not p.VAR_KEYWORD]
        spelling = {p.name.lower(): p.name for p in named}
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        keywords = {}
        for key, value in (options or {}).items():
            if (word := key.lower().replace("-", "_")) not in spelling and not takes_any:
                raise ValueError(f"{self.name} has no option {key!r}; {suggestion(word, spelling)}")
            # A function that changes a list of its options must not change the config.
            keywords[spelling.get(word, word)] = copy.deepcopy(value)
        try:
            signature.bind(*passed, **keywords)
        except TypeError as error:
            raise ValueError(
                f"{self.name} is called with ({', '.join(passed)}) and these options: {error}"
            ) from None
        return keywords

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """What it prints goes to standard error, since standard output is for results.

        An image that cannot be simulated ends its run as `diverged`, as with any method.
        """
        try:
            with contextlib.redirect_stdout(sys.stderr):
                yield
        except (ForwardSolveError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            summary = f"the {self.kind} {self.name} raised {type(error).__name__}: {error}"
            raise PluginError(summary, trace_of(error)) from error
