"""What a station has chosen: its ions, calibrants and tables, in the form that the stages take."""
