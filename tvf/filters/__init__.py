"""The filters. Start with `rbj` for the sections and `serial` for the cascade; `backends` is the entry point."""
