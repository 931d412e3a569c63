"""Linear models: their objective in closed form, on dense and sparse rows, and the method that fits them."""
