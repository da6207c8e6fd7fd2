medium:
  diffuse: {absorption: 0.01, scattering: 1, index: 1.4}
  boundaries: {z: [-8, 8]}
  frequency: 2.0e+8
grid: {shape: [4, 4, 3], spacing: 4, unit: mm}
target: {shapes: [{kind: box, size: [8, 4, 4], center: [0, 2, 0], absorption: 0.02}]}
sources: {kind: plane, shape: [4, 4], spacing: 5, z: -8}
detectors: {kind: plane, shape: [5, 4], spacing: 5, z: 8}
noise: {level: 0.001}
