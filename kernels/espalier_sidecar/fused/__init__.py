"""Quicker stand-ins for parts of a stock model, which compute what those parts do."""
