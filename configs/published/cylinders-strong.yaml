# Wei and Chen's stronger cylinders (IEEE Trans. Geosci. Remote Sens. 57, 1849, 2019).
medium: {frequency: 400e6, wave_speed: 3e8}
grid: {shape: [64, 64], spacing: 0.03125, unit: m}
sources: {kind: ring, count: 16, radius: 3}
detectors: {kind: ring, count: 32, radius: 3}
target: {kind: random, family: cylinders, count: [1, 3], radius: [0.15, 0.4], permittivity: [1.5, 2]}
noise: {level: 0.05}
simulation: {refine: 2}
