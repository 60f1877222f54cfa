"""Train and score one config into one work folder, and read such folders back. Start with runner.py."""
