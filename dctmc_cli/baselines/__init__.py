"""The plug-ins that ship with dctmc. Like any other, they use only `dctmc_cli.api`."""
