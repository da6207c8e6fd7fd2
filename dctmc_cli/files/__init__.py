"""Data files, result files and checkpoints; other programs' files, in and out."""
