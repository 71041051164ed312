"""What several subjects share, each piece once. It has no public names."""
