"""Write one web page that explains a result, and that works offline.

Start with `writing.py`, which fills in `templates/report.html`. Most of the words are the summary's. The page adds the
table of `specimens.py`, the paragraph of `methods.py`, and the numbers that its scripts draw, from `drawings.py`.
`folders.py` keeps the names of folders out of it.
"""
