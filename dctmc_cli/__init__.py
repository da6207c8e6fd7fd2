"""Nonlinear inverse scattering by data-compatible T-matrix completion.

The public Python interface is `dctmc_cli.api`. Nothing heavy is imported here, so that
`dctmc --help` stays quick.
"""

__version__ = "0.1.0"
