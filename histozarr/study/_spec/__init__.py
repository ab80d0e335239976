"""The study file: its schema, reading it, and its contradictions."""
