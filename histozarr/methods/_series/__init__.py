"""Parallel sections or slabs, placed together."""
