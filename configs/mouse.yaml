# A mouse brain is about a fourteenth of a human one across, and is cut in one piece.
slab-to-mri:
  search: {radius: 1 mm}
  hemispheres: {enabled: false}
section-to-mri:
  search: {radius: 1 mm}
  # Its halves are so alike that a fit may not tell the two faces apart. Name one with `face`.
block-to-slab:
  search: {radius: 1 mm}
slab-to-slab:
  sites: {min_area: 1, min_width: 0.4 mm}
refine-to-mri:
  refinement: {depth: 0.3 mm}
  steps:
    rigid: {max_shift: 0.15 mm}
    affine: {max_shift: 0.15 mm}
