"""Inversion methods, each an explicit state and a step. None of them sees the true target."""
