# A marine survey over layers, a salt dome and a gas pocket. Metres and hertz; y is the depth.
# The data come from a grid twice as fine. The start knows only the flat layers, blurred.
#   dctmc run configs/seismic.yaml -o section
#   dctmc plot slices section/result.h5 -o section.png --quantity wave-speed
medium: {frequency: [2.5, 3.7, 5.4, 8], wave_speed: 1500, free_surface: {y: 0}, beyond_grid: extend}
grid: {shape: [140, 52], spacing: 25, center: [1750, 650], unit: m}
target:
  shapes:
    - &mud {kind: box, center: [1750, 1200], size: [9000, 2000], wave_speed: 1800}
    - &sand {kind: box, center: [1750, 1500], size: [9000, 2000], wave_speed: 2200}
    - &lime {kind: box, center: [1750, 1900], size: [9000, 2000], wave_speed: 2800}
    - {kind: sphere, center: [2250, 950], radius: [380, 300], wave_speed: 3200}      # salt
    - {kind: sphere, center: [1150, 600], radius: [300, 60], wave_speed: 1750}       # gas
initial:
  shapes: [*mud, *sand, *lime]
  smoothing: 120
  fixed: [{kind: box, center: [1750, 100], size: [9000, 200]}]                       # the sea
sources: {kind: line, count: 18, start: [50, 30], end: [3450, 30]}
detectors: {kind: line, count: 70, start: [25, 30], end: [3475, 30]}
missing: {min_distance: 75}
noise: {level: 0.01, seed: 1}
simulation: {refine: 2}
