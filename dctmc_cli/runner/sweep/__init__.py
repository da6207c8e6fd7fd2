"""Many experiments, on workers."""
