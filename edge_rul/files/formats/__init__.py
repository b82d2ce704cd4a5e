"""One module per maker or exporter whose files are more than a plain table."""
