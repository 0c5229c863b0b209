"""The score and the files of NIH's SAM software."""
