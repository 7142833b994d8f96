"""What a grid's cells and columns are: headings, names, numbers and totals."""
