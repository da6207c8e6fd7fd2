# A sweep as release cb7c5b5 left it: two runs finished, and four were stopped. Never write it again.
medium: {wavenumber: 0.5}
grid: {shape: [5, 4], spacing: 1}
target: {contrast: 0.05, shapes: [{kind: box, center: [0.5, 0], size: [2, 2]}]}
sources: {kind: ring, count: 8, radius: 5}
detectors: {kind: ring, count: 10, radius: 6}
noise: {level: 0.002, seed: 1}
sweep:
  solver:
    - {prior: total-variation}
    - {method: gauss-newton, iterations: 50}
    - {variant: fast}
    - {method: gauss-newton}
    - {variant: improved}
    - {method: born, model_error: 0.9}
