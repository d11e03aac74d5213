"""Presents a drill's report.

`files` saves it as JSON, with its `page` (HTML) and its `plot` (SVG), and loads it again. Both show the same
`charts`. `junit` writes it for CI, and `comparison` sets two side by side.
"""
