"""Ways to solve the wave equation, behind one interface. Inside them, lengths are in voxels."""
