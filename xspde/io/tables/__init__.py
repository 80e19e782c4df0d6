"""Station tables as people save them."""
