# The schedules of Huszar et al. 2023 (NeuroImage 265, 119792), on this engine: MIND alone, the
# published levels, and BOBYQA for everything but the dense fields. They take hundreds of times
# longer than the presets, and are here for comparison. The wide search stays ours.

section-to-block:           # stage 1
  steps:
    similarity: {solver: bobyqa, levels: [0.8 mm, 0.4 mm], keep: [3, 3], iterations: 30}
    affine: {solver: bobyqa, levels: [0.4 mm, 0.2 mm], keep: [2, 2], iterations: 30}
    dense:
      costs: {mind: 1, local-correlation: 0}
      levels: [0.8 mm, 0.4 mm, 0.2 mm]
      keep: [1]
      iterations: 20
      spacing: 1
      diffusion: 0.4
      bending: 0

slab-to-slab:               # stage 2, finding the sites
  steps:
    rigid: {solver: bobyqa, iterations: 30}
    affine: {solver: bobyqa, iterations: 30}
    dense: {levels: [1.5 mm, 1 mm], iterations: 20, spacing: 1, diffusion: 0.6}

block-to-slab:              # stage 2
  search: {rotation_step: 30, radius: 10 mm}
  steps:
    rigid: {solver: bobyqa, levels: [0.8 mm, 0.4 mm], keep: [3, 3], iterations: 30}
    affine: {solver: bobyqa, levels: [0.4 mm, 0.2 mm], keep: [2, 2], iterations: 30}
    dense: {levels: [0.8 mm, 0.4 mm, 0.2 mm], iterations: 20, spacing: 1, diffusion: 0.4, bending: 0}

slab-to-mri:                # stage 3
  search: {tilt: 15, radius: 10 mm, keep: 10}
  hemispheres: {enabled: false}
  steps:
    rigid:
      solver: bobyqa
      levels: [2 mm, 1 mm, 0.5 mm, 0.25 mm]
      keep: [3, 2, 1, 1]
      iterations: 30
      max_rotation: 15
      max_shift: 10 mm
    affine: {solver: bobyqa, levels: [1 mm, 0.5 mm], iterations: 30}
    in-plane:
      solver: bobyqa
      levels: [1 mm]
      iterations: 20
      control_points: 32
      max_shift: 5 mm
    through-plane:
      solver: bobyqa
      try_spline: false
      levels: [1 mm, 0.5 mm]
      iterations: 20
      control_points: 32
      max_shift: 5 mm

refine-to-mri:              # stage 4: the paper found its linear steps best
  costs: {mind: 1, local-correlation: 0}
  steps:
    rigid: {solver: bobyqa, iterations: 30}
    affine: {solver: bobyqa, iterations: 30}
    through-plane: {enabled: false}
    detail: {enabled: false}
