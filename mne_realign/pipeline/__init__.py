"""One run from start to finish: read, realign, judge and write."""
