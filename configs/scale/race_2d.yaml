# A problem that eispy2d can state too: plane waves, a ring of detectors, one frequency.
# The target is smooth, so that total variation is no advantage.
medium: {wavenumber: 0.4}
grid: {shape: [40, 40], spacing: 1}
target:
  contrast: 0.05
  shapes:
    - {kind: gaussian, center: [-5, 4], width: [4.5, 3.5], value: 1}
    - {kind: gaussian, center: [7, -6], width: 3, value: 0.7}
sources: {kind: plane-wave, count: 32}
detectors: {kind: ring, count: 32, radius: 45}
noise: {level: 0.001}
