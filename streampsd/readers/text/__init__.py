"""Text and CSV files, as loggers and spreadsheets write them."""
