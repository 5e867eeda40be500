"""How far a result is from that of the true equation, and refining until it is near enough."""
