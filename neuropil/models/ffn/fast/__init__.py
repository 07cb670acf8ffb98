"""The faster FFN that section 6.4 of the paper proposes."""
