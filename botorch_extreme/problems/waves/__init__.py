"""Linear waves: sea states, wave groups and the paddle that makes them."""
