# The request behind cascade.png.
model:
  type: cascade
  basis: {type: gaussian}
  exponent: 0.25
  inner_time: 0.01
  outer_time: 1
  decorrelation_time: 1.2
  mean: 1
grid:
  t: {step: 0.01, count: 256}
  x: {step: 0.125, count: 144}
seed: 1
