"""HTML, Markdown, LaTeX and figures, made from stored tables. Nothing here solves."""
