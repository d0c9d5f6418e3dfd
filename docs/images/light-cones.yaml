# The request behind light-cones.png.
model:
  type: ambit_field
  basis: {type: compound_poisson, intensity: 1.2, jumps: {type: exponential, rate: 1}}
  half_width: {type: linear, slope: 0.6}
  kernel: {type: exponential, rate: 0.9}
grid:
  t: {stop: 16, count: 960}
  x: {stop: 9, count: 560}
seed: 3
