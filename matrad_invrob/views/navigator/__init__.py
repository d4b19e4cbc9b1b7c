"""The browser navigator: a local server, and the page in ``static``."""
