"""The YAML config: reading it, checking it, and turning it into grids, targets and surveys."""
