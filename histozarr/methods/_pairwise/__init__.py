"""One image to another: starts, refinement, hemispheres and judging."""
