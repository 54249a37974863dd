"""Every data figure of the paper, with its claims beside what we measure."""

from .report import reproduce

__all__ = ["reproduce"]
