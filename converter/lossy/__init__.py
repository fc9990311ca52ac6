"""Changing weights on request, and finding the changes that cost the least accuracy."""
