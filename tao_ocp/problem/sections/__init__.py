"""One module for each part of a problem file, which turns its table into the model."""
