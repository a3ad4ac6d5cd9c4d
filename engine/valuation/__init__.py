"""What positions are worth, by closed form or by inner simulation."""
