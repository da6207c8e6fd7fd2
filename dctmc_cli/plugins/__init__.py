"""Solvers and priors that were written elsewhere, behind the interfaces of our own."""
