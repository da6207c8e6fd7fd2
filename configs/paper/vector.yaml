# An electromagnetic twin of the small target: dipoles along x send and receive. The path `fft`
# gives every method the same model, in which a voxel is its centre.
target: {kind: small}
orientations: {sources: [1, 0, 0]}
solver: {path: fft}
