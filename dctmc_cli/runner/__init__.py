"""Running one experiment, and sweeps of many."""
