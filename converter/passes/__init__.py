"""Edits to the model graph, one to a module."""
