# A seismic survey between two wells 240 m apart, with receivers on the surface too. SI units.
# y points upwards. The data come from a grid twice as fine, with gaps and 2% noise.
#   dctmc run configs/crosswell.yaml -o out
#   dctmc plot slices out/result.h5 -o speed.png --quantity wave-speed
medium: {frequency: [15, 30, 50], wave_speed: 2500, attenuation: [2e-4, 4e-4, 6e-4]}
grid: {shape: [40, 56], spacing: 5, center: [0, -160], unit: m}
simulation: {refine: 2}
target:
  shapes:
    - {kind: sphere, center: [-10, -110], radius: [70, 18], wave_speed: 2200}    # a gas-charged lens
    - {kind: box, center: [20, -210], size: [110, 35], wave_speed: 2850}         # a carbonate body
sources: {kind: line, start: [-120, -10], end: [-120, -310], count: 21}
detectors:
  - {kind: line, start: [120, -10], end: [120, -310], count: 41}
  - {kind: line, start: [-110, 0], end: [110, 0], count: 23}
missing: {dead_detectors: [7, 30], fraction: 0.05}
noise: {level: 0.02, seed: 1}
