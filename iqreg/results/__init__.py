"""What fits return, in the user's names and units."""
