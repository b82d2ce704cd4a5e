"""Networks and their storage. All but `store` need torch."""
