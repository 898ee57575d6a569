"""The ``fem-embed`` command."""

from .commands import main

__all__ = ["main"]
