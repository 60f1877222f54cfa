"""HTML reports, their figures and tables, and the text that the commands print.

A report is a `page.Page`: some findings, followed by `Section`s of text, figures and tables. Start with:

- `run_page.py`, `comparison_page.py` and `data_page.py`: the pages for one model, for several models, and
  for `jeeg inspect`.
- `sections.py`: the sections that all reports of scores share.
- `score_tables.py` and `levels.py`: the tables of scores, and the words for what a score is over.
- `target_reports.py`: the table of what differs between classification and regression.
- `terminal.py` and `notebook.py`: the same results outside a browser.
"""
