# A macaque brain is about 0.4 of a human one across. Levels and smoothness are relative to the
# tissue already, so only the few absolute lengths change.
slab-to-mri:
  search: {radius: 6 mm}
section-to-mri:
  search: {radius: 6 mm}
block-to-slab:
  search: {radius: 6 mm}
slab-to-slab:
  sites: {min_area: 16, min_width: 1.6 mm}
refine-to-mri:
  refinement: {depth: 1 mm}
  steps:
    rigid: {max_shift: 0.5 mm}
    affine: {max_shift: 0.5 mm}
