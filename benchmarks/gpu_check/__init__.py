"""Is the engine right on this card, and how fast? See docs/accelerators.md."""
