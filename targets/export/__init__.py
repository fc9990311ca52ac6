"""`export`: a model as source files for firmware."""

from .exporting import Export, export

__all__ = ["Export", "export"]
