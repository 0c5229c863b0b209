"""Read and write files: recordings, text, MAT files and FIF tags."""
