# A body 32 wavelengths wide in a ring, at three frequencies. The data come from a finer grid.
medium: {frequency: [140e3, 240e3, 400e3], wave_speed: 1500}
grid: {shape: [208, 208], spacing: 6e-4, unit: m}
target:
  shapes:
    - {kind: sphere, radius: [0.06, 0.056], wave_speed: 1545}
    - {kind: sphere, radius: [0.055, 0.051], wave_speed: 1470}
    - {kind: sphere, center: [-0.006, 0.004], radius: [0.03, 0.036], wave_speed: 1515}
    - {kind: gaussian, center: [-0.014, 0.016], width: 0.007, wave_speed: 1550}
    - {kind: sphere, center: [0.006, -0.012], radius: 0.005, wave_speed: 1575}
    - {kind: sphere, center: [0.038, 0.014], radius: 0.003, wave_speed: 1520}
    - {kind: box, center: [0.02, -0.037], size: [0.012, 0.004], wave_speed: 1530}
sources: &ring {kind: ring, count: 192, radius: 0.095}
detectors: *ring
noise: {level: 0.01, seed: 1}
simulation: {refine: 2}
