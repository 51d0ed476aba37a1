"""The pops, jumps and noise of single sensors."""
