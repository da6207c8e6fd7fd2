"""Gauss-Newton steps on the maps of passive, dispersive materials."""
