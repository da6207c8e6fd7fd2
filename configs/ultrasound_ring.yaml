# A breast-like phantom in water, inside a ring of 128 transducers. SI units.
#   dctmc run configs/ultrasound_ring.yaml -o out
#   dctmc plot slices out/result.h5 -o speed.png --quantity wave-speed
medium: {frequency: [60e3, 120e3], wave_speed: 1500}
grid: {shape: [96, 96], spacing: 1.25e-3, unit: m}
target:
  shapes:
    - {kind: sphere, radius: [0.056, 0.052], wave_speed: 1560}                        # skin
    - {kind: sphere, radius: [0.053, 0.049], wave_speed: 1460}                        # fat
    - {kind: sphere, center: [0.004, 0.003], radius: [0.034, 0.026], wave_speed: 1520}  # gland
    - {kind: gaussian, center: [-0.012, 0.008], width: 0.006, wave_speed: 1545}       # dense tissue
    - {kind: sphere, center: [0.018, -0.004], radius: 0.006, wave_speed: 1580}        # tumour
    - {kind: sphere, center: [-0.02, -0.03], radius: 0.005, wave_speed: 1510}         # cyst
sources: &ring {kind: ring, count: 128, radius: 0.095}
detectors: *ring
noise: {level: 0.001, seed: 1}
