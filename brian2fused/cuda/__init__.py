"""Dense sums, and fewer launches, for brian2cuda. Its modules need that package, so nothing imports them in advance."""
