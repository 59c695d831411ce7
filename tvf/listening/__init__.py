"""A listening test for webMUSHRA. `prepare` writes it, and `analysis` reads its results."""
