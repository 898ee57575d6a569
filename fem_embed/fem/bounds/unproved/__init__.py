"""What the theorem does not cover, and how it is estimated instead."""
