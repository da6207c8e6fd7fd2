# The squares of Li, Demanet and Zepeda-Núñez's wide-band benchmark, with no noise.
medium: {frequency: [2.5, 5, 10], wave_speed: 1}
grid: {shape: [80, 80], spacing: 0.012658227848101266}   # 1/79
sources: {kind: plane-wave, count: 80}
detectors: {kind: ring, count: 80, radius: 0.5}
target: {kind: random, family: squares, permittivity: 1.2}
simulation: {refine: 3}
