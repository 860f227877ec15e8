"""Plain values rendered as text, LaTeX, HTML and figures. It knows no fit and no result."""
