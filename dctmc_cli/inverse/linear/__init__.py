"""Born, Rytov and mean field."""
