"""The input law of a table: declared, or fitted to its rows, and in either case tested against them."""
