"""The electric field in 3D, with its three components."""
