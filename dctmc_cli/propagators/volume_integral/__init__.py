"""The Lippmann-Schwinger equation on voxels, solved by LU or by FFTs."""
