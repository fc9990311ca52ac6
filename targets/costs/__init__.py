"""What operators cost: first the work, counted from shapes, then its cycles and energy."""
