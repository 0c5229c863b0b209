"""The two ends of a realignment: the source array and the destination."""
