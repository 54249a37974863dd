"""One file for each protocol, and the parts that several use."""
