"""Inner loops in C, compiled on first use. Everything that calls them also runs without a compiler."""
