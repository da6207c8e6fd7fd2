# The scenes that prior.h5 is for.
medium: {wavenumber: 5.5}
grid: {shape: [24, 24], spacing: 0.08}
sources: {kind: ring, count: 16, radius: 3}
detectors: {kind: ring, count: 20, radius: 3}
target: {kind: random, family: cylinders, seed: 3, count: [1, 2], radius: [0.2, 0.45], permittivity: [1.1, 1.3]}
noise: {level: 0.02}
simulation: {refine: 2}
