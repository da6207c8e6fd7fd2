"""The volume integral in 3D for a band-limited medium, one shot at a time."""
