extends: section-to-slice
description: A section onto its 2D MRI slice, learning the MRI's contrast from the section's.
learning:
  steps:
    synthesis:
      model: velocity
      costs: {synthesis: 0.2, mind: 1}
      levels: [1.2%, 0.6%]
      knot_spacing: 4%
      elastic: 0.2
      bending: 0.0001
