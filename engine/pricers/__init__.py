"""The value of one claim in a market state, by closed form, grid or trained rule."""
