"""Reading tables from each supported file format, whole or in parts."""
