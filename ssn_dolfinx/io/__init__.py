"""Files, pictures and progress reports."""
