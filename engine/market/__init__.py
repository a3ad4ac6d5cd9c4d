"""Today's market, the states that it may reach, and the models that take it there."""
