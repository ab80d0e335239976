description: A stained section onto the 2D MRI slice that it corresponds to.
dimensions: [2, 2]
search:
  level: 3%
  scales: [0.85, 1.0, 1.15, 1.3]
  keep: 8
steps:
  affine:
    model: affine
    levels: [3%]
    keep: [3]
    iterations: 6
    tolerance: 0.003
  coarse:
    model: spline
    levels: [3%, 1.5%]
    keep: [2, 1]
    knot_spacing: 15%
    elastic: 0.2
    bending: 0.0005
  fine:
    model: spline
    levels: [1.5%, 0.75%]
    knot_spacing: 5%
    elastic: 0.2
    bending: 0.0001
verdict:
  min_similarity: 0.42
  min_agreement: 0.66
