"""A prior that is learned from example images: a network that fills in what a scan leaves open."""
