"""From a recording to its decomposition, and what else is estimated from that."""
