"""What can be said of a config or a file without an inversion."""
