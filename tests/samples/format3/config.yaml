medium: {frequency: [1.0e+9, 2.0e+9], permittivity: {infinite: 6, step: 14, time: 4.0e-11, conductivity: 0.2}}
grid: {shape: [4, 3, 3], spacing: 4, unit: mm}
target: {shapes: [{kind: box, size: [8, 4, 4], permittivity: {infinite: 12, conductivity: 0.1}}]}
sources: {kind: plane, shape: [3, 3], spacing: 12, z: -14}
detectors: {kind: plane, shape: [4, 3], spacing: 10, z: 14}
orientations: {sources: [1, 0.5, 0]}
noise: {level: 0.005}
