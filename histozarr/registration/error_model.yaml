# Written by `python -m benchmarks.error_maps --learn`. The bound at a point is the pixel size at
# which the fit was judged, times exp(constant + the sum of each weight times its sign).
# `_signs.py` measures the signs. `spread` is that of the logarithm of the error, given the bound.
# `overall` corrects a whole fit's error for the errors of one fit being alike.
spread: 0.7
overall: 0.72
picture to picture:
  constant: 2.66
  similarity of all: -0.442
  similarity near: -0.325
  bluntness near: 0.102
  offset near: 0.092
  margin near: -0.354
  similarity wide: -0.109
  bluntness wide: 0.203
  offset wide: 0.256
  margin wide: -0.108
  detail: 0.023
  target's detail: 0.023
  unlike detail: 0.066
  strain near: 0.126
  strain of all: 0.205
  bend near: 0.042
  bend of all: -0.016
  distance from a sure match: -0.03
  share of sure matches: -0.478
  all sure matches: -0.354
  distance from the edge: -0.056
  lack of lead: 2.438
  voxel: 0.425
  pixel: 0.28
slice to volume:
  constant: 4.2
  similarity of all: 0.206
  similarity near: -0.07
  bluntness near: 0.048
  offset near: 0.089
  margin near: -0.098
  bluntness in depth near: 0.016
  offset in depth near: -0.031
  margin in depth near: -0.051
  similarity wide: 0.092
  bluntness wide: 0.194
  offset wide: 0.152
  margin wide: -0.228
  bluntness in depth wide: 0.112
  offset in depth wide: -0.043
  margin in depth wide: 0.049
  detail: -0.136
  target's detail: 0.054
  unlike detail: -0.205
  strain near: 0.129
  strain of all: 0.302
  bend near: 0.043
  bend of all: -0.09
  bend in depth near: 0.146
  bend in depth of all: 0.172
  distance from a sure match: 0.085
  share of sure matches: -0.484
  all sure matches: -1.327
  distance from the edge: -0.039
  lack of lead: 0.725
  voxel: 0.1
  pixel: 0.071
volume to volume:
  constant: 2.484
  similarity of all: -0.827
  similarity near: -0.281
  bluntness near: 0.054
  offset near: 0.035
  margin near: -0.052
  similarity wide: -0.702
  bluntness wide: 0.052
  offset wide: -0.016
  margin wide: 0.06
  detail: -0.009
  target's detail: 0.113
  unlike detail: 0.135
  strain near: 0.121
  strain of all: 0.145
  bend near: 0.01
  bend of all: -0.036
  distance from a sure match: 0.08
  share of sure matches: -0.366
  all sure matches: -0.378
  distance from the edge: -0.026
  lack of lead: 0.0
  voxel: 0.637
  pixel: 0.4
