# The Austria profile in Wei and Chen's set-up (IEEE Trans. Geosci. Remote Sens. 57, 1849, 2019).
target: {kind: austria, permittivity: 1.5}
noise: {level: 0.05}
simulation: {refine: 2}
