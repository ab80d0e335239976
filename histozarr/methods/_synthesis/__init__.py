"""Fits to a contrast that is learnt from the section (Iglesias et al. 2018)."""
