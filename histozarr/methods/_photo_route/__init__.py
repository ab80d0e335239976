"""Sections through their block and slab photos (Huszar et al. 2023)."""
