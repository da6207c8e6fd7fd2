medium: {wavelength: 0.0006, index: 1.33}
grid: {shape: [5, 4], spacing: 0.00016, unit: mm}
target: {contrast: 0.004, shapes: [{kind: gaussian, width: 0.00016}]}
detectors: {kind: camera, shape: [12], pixel_size: 0.00015, views: 10}
noise: {level: 0.005}
