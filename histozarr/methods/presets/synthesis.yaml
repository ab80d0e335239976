extends: section-to-slice
description: A section onto its 2D MRI slice, learning the MRI's contrast from the section's.
landmark_tolerance: 7%
learning:
  level: 0.45%
  iterations: 2
  trees: 10
  samples: 2500
  steps:
    synthesis:
      model: velocity
      costs: {synthesis: 0.12, mind: 1}
      levels: [1.2%, 0.6%]
      knot_spacing: 4%
      elastic: 0.16
      bending: 0.0001
    detail:
      model: velocity
      optional: true
      costs: {synthesis: 0.1, mind: 1, local-correlation: 0.4}
      levels: [0.6%, 0.33%]
      knot_spacing: 1.5%
      elastic: 0.035
      bending: 0.000005
verdict:
  max_stretch: 2.5
  min_agreement: 0.7
