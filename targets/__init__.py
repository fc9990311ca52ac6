"""What a chip costs."""
