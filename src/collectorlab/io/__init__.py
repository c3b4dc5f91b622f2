"""File formats: text, CSV, Excel, Parquet, JSON, YAML and archives."""
