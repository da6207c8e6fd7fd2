"""Sources, a propagator and receivers put together: the data of a model, with derivatives."""
