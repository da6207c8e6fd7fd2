# A dctmc experiment. Run it with:  dctmc run THIS_FILE -o out
# Override any key with --set, as in --set target.contrast=1.75.
# Lengths may be in any unit, as long as it is the same everywhere.

medium:
  wavenumber: 0.2             # or frequency and wave_speed; both may be lists

grid:
  shape: [14, 12, 8]          # two entries for 2D
  spacing: 1.0
  center: [0, 0, 0]

target:                       # or one of the paper's: {kind: small, contrast: 0.175}
  contrast: 0.5               # chi0; the permittivity is 1 + 4 pi chi
  shapes:                     # box, sphere, cylinder or gaussian; each covers those before it
    - {kind: box, center: [-3, -2, -1], size: [4, 4, 2], value: 1.0}
    - {kind: sphere, center: [3, 2, 0.5], radius: 2.2, value: 0.6}

# Other kinds: line, ring, arc, sphere, points, plane-wave; or a list of several.
sources: {kind: plane, shape: [20, 18], spacing: 1.0, z: -4.5}
detectors: {kind: plane, shape: [20, 18], spacing: 1.0, z: 4.5}

noise:
  level: 0                    # RMS relative to the data, such as 0.01
  seed: 1

solver:
  method: dctmc               # or gauss-newton, born, rytov, mean-field
  variant: fast               # or the paper's standard and improved
  constraint: transparent     # passive for an absorbing target, or none

# For `dctmc sweep`:
# sweep:
#   target.contrast: [0.1, 0.5, 1.5]
#   solver.method: [dctmc, born]
