# A study file, with its commonest keys explained. It describes the first subject that
# `histozarr demo OUT` simulates: copy it into OUT/inputs to run it.
# Paths are relative to this file. Lengths take units; a bare number means mm.

compact: true               # keep the scanner's JPEG tiles, so that stores stay small
stack_pixel_size: 0.1 mm    # of the stored stacks; any other can be opened later
# config: macaque.yaml      # overrides of the presets; subjects, slabs and samples take them too

subjects:
  sub-01:
    metadata: {diagnosis: MND, age: 64}   # free keys, all searchable

    reference: TRUFI                      # sections are fitted to this; optional with one MRI
    mri:
      TRUFI:
        path: sub-01/mri/TRUFI.nii.gz
        # mask: brain.nii.gz              # non-zero on the brain, if the scan shows more
        # template: true                  # an average or another brain, not this subject's scan
        # hemispheres: sides.nii.gz       # labels 1 and 2, in place of the division that is found
      T2: sub-01/mri/T2.nii.gz            # without to_reference, its header places it
      FA:
        path: sub-01/mri/FA.nii.gz
        # to_reference: fa_to_trufi.mat   # FLIRT, FNIRT, ITK or LTA; or `register`, to fit it
      V1:
        path: sub-01/mri/V1.nii.gz
        kind: vector                      # scalar, labels, vector or tensor
        convention: fsl                   # the default
        space: FA                         # it lies where FA does, and shares its transform
      atlas: {path: sub-01/mri/atlas.nii.gz, kind: labels}
      # MNI:
      #   path: MNI152_T1_1mm.nii.gz
      #   to_reference: {path: trufi_to_mni.h5, inverse: true}
      #   in_stack: false                 # only a space to carry points to

    slabs:
      slab-1:
        photos:                           # of one face, intact and cut out, in any order
          - sub-01/photos/slab-1_1.jpg
          - sub-01/photos/slab-1_0.jpg
          # - {path: board.jpg, number: 7}  # one of several slabs; `histozarr slabs` numbers them
        pixel_size: 100 um
        plane: coronal                    # optional: without it, all three are searched
        face: posterior                   # optional: without it, both are searched
        # centre: [0, -32, 12]            # optional: roughly where it lies, in world mm

    samples:
      1A:                                 # the photo route: section, block, slab, MRI
        slab: slab-1
        block_photo: {path: sub-01/photos/block-1A.jpg, pixel_size: 60 um}
        guide: PLP                        # the stain with most contrast; optional with one
        stains:
          PLP: sub-01/slides/1A_PLP.svs
          Nissl:
            path: sub-01/slides/1A_Nissl.svs
            # mask: without-fold.png      # non-zero on the tissue to use, drawn at any size
            # crop: [0, 0, 1800, 2200]    # or its left, top, right and bottom, in pixels
            # accept: true                # once you have looked at a flagged fit, and it is right
        metadata: {region: cortex}
        # synthesis: true                 # a last step that learns the MRI's contrast
      whole:                              # no photos: straight into the MRI
        plane: coronal
        stains: {PLP: sub-01/slides/whole_PLP.svs}
