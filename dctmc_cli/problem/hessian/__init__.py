"""The one approximation of JᴴJ: around each voxel it is a filter.

`approximation.approximate_hessian` gives it, from the operator and the loss together. It serves
the descents' preconditioners, the error bars and the map of the resolution, so whatever the data do
not hold is missing from all three.
"""
