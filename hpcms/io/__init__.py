"""File input and output: tables, meshes, results, model files and checkpoints."""
