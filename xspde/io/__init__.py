"""Files: station tables as people save them, and stored fits."""
