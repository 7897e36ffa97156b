"""Other entry points. They reuse the main path, and it never imports them."""
