"""The free-space kernels that the propagators import."""

from dctmc_cli.model.green import green, self_term

__all__ = ["green", "self_term"]
