"""Write one page that explains a result, and works offline."""
