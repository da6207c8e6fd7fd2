# Runs that release c59c43d was stopped in. Never write them again.
medium: {wavenumber: [0.9, 1.3]}
grid: {shape: [5, 4], spacing: 1}
target: {contrast: 0.02, shapes: [{kind: box, center: [0.5, 0], size: [2, 2]}]}
sources: {kind: ring, count: 8, radius: 5}
detectors: {kind: ring, count: 10, radius: 6}
noise: {level: 0.002, seed: 1}
