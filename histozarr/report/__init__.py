"""Figures and pages, made from plain records."""

__all__: list[str] = []
