# Written by `python -m benchmarks.error_maps --learn`. The bound at a point is the pixel size at
# which the fit was judged, times exp(constant + the sum of each weight times its sign).
# `_signs.py` measures the signs. `spread` is that of the logarithm of the error, given the bound.
# `overall` corrects a whole fit's error for the errors of one fit being alike.
spread: 0.69
overall: 0.72
picture to picture:
  constant: 2.493
  similarity of all: -0.369
  similarity near: -0.297
  bluntness near: 0.106
  offset near: 0.096
  margin near: -0.356
  similarity wide: -0.002
  bluntness wide: 0.223
  offset wide: 0.241
  margin wide: -0.168
  detail: 0.012
  target's detail: 0.038
  unlike detail: 0.061
  strain near: 0.133
  strain of all: 0.208
  bend near: 0.04
  bend of all: -0.023
  distance from a sure match: -0.033
  share of sure matches: -0.455
  all sure matches: -0.414
  distance from the edge: -0.043
  lack of lead: 3.53
  voxel: 0.413
  pixel: 0.198
slice to volume:
  constant: 4.184
  similarity of all: 0.215
  similarity near: -0.073
  bluntness near: 0.048
  offset near: 0.088
  margin near: -0.101
  bluntness in depth near: 0.016
  offset in depth near: -0.031
  margin in depth near: -0.05
  similarity wide: 0.097
  bluntness wide: 0.194
  offset wide: 0.152
  margin wide: -0.232
  bluntness in depth wide: 0.111
  offset in depth wide: -0.042
  margin in depth wide: 0.049
  detail: -0.137
  target's detail: 0.055
  unlike detail: -0.203
  strain near: 0.129
  strain of all: 0.302
  bend near: 0.041
  bend of all: -0.089
  bend in depth near: 0.146
  bend in depth of all: 0.169
  distance from a sure match: 0.084
  share of sure matches: -0.486
  all sure matches: -1.332
  distance from the edge: -0.038
  lack of lead: 0.0
  voxel: 0.095
  pixel: 0.075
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
