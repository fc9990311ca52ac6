"""Fitting a profile to times measured on a board."""
