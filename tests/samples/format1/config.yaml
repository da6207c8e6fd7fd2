# The experiment in these samples. They stand for files that users hold: never write them again.
medium: {wavenumber: [0.4, 0.7]}
grid: {shape: [5, 4], spacing: 1, unit: mm}
target: {contrast: 0.05, shapes: [{kind: box, center: [0.5, 0], size: [2, 2]}]}
sources: {kind: ring, count: 8, radius: 5}
detectors: {kind: ring, count: 10, radius: 6}
noise: {level: 0.002, seed: 1}
missing: {fraction: 0.05}
