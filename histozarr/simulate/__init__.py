"""Subjects with known truth. Nothing here uses the transforms or the kernels that fits use."""

__all__: list[str] = []
