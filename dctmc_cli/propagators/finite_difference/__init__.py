"""The Helmholtz equation in 2D, as a nine-point stencil that is solved directly."""
