"""Seeded random targets: `bodies` that are shapes, and `patterns` that are images."""
