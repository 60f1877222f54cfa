"""A trained model in use: predictions on files and streams, and export. Start with trained_model.py."""
