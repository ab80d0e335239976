"""The command line. Each verb parses, calls the library and prints."""

from histozarr.cli._app import main

__all__ = ["main"]
