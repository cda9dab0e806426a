"""Files: arrays in, arrays out."""
