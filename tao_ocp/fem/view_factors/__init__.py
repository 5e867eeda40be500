"""View factors between the surfaces of an enclosure, from their geometry alone."""
