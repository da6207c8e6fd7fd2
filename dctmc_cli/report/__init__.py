"""One self-contained HTML page for a result or a sweep. It needs no server and no network."""
