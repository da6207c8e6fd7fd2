# 131,072 voxels, ten times the paper's large target, with four compact inclusions.
medium: {wavenumber: 0.2}
grid: {shape: [64, 64, 32], spacing: 1}
target:
  contrast: 0.1
  shapes:
    - {kind: box, center: [-16, -14, -7], size: [8, 8, 6], value: 1}
    - {kind: box, center: [14, -12, 6], size: [10, 6, 6], value: 0.7}
    - {kind: sphere, center: [12, 16, -5], radius: 4.5, value: 0.85}
    - {kind: cylinder, center: [-14, 15, 7], radius: 4, height: 6, value: 0.6}
sources: {kind: plane, shape: [38, 38], spacing: 2, z: -16.5}
detectors: {kind: plane, shape: [38, 38], spacing: 2, z: 16.5}
noise: {level: 0.001, seed: 1}
