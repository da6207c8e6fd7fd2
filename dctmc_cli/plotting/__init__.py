"""Figures. They are built on bare Matplotlib `Figure` objects, and need no display."""
