"""From a history to an estimate with its interval and status. A bundle needs no torch here."""
