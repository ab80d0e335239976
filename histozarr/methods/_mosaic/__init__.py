"""A brain in blocks (Mancini et al. 2020)."""
