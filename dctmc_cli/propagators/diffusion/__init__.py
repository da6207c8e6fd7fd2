"""The diffusion equation for light, in an infinite medium, a half space or a slab."""
