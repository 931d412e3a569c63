"""What all tables share, whatever holds them: names of columns, the meaning of cells, and their encoding."""
